/* Lengths as plain lines, or as a column of a table. Whatever could be read in two ways is refused. */
#include "input/lengths.h"

#include <ctype.h>
#include <strings.h>

enum { MOST_COLUMNS = 1024, MOST_TITLE_LINES = 20 };

/* The fields point into `copy`. */
typedef struct row {
  char *copy;
  const char *fields[MOST_COLUMNS];
  int64_t count; /* without empty fields at the end */
} row;

static bool is_comment(const char *line) {
  line += strspn(line, " \t");
  return *line == '#' || strncmp(line, "//", 2) == 0;
}

/* Reads up to a line end that is outside quotes. `*more` is false at the end of the file. */
static bool take_line(text *t, bool *more, dcp_error *error) {
  const int64_t line = t->line;
  bool quoted = false, may_open = true;
  clear_record(t);
  *more = peek_char(t) != EOF;
  for (int c; (c = take_char(t)) != EOF && (c != '\n' || quoted);) {
    if (c == 0x1a && peek_char(t) == EOF) break; /* the end mark of DOS */
    if (!add_to_record(t, c, line, error)) return false;
    const bool toggles = c == '"' && (quoted || may_open) && !is_comment(t->record);
    quoted ^= toggles;
    may_open = toggles || strchr(",;\t| ", c);
  }
  return !quoted || complain_at(t, line, error, "a quote is never closed");
}

/* Takes off spaces, also those that do not break, and the wrappers that spreadsheets put round text. */
static char *trim(char *start, char *end) {
  while (start < end && (strchr(" \t'=", *start) || strncmp(start, "\xc2\xa0", 2) == 0))
    start += *start == '\xc2' ? 2 : 1;
  while (end > start &&
         (strchr(" \t'", end[-1]) || (end - start > 1 && strncmp(end - 2, "\xc2\xa0", 2) == 0)))
    end -= end[-1] == '\xa0' ? 2 : 1;
  *end = 0;
  return start;
}

/* A space as the separator stands for any run of them. */
static void split_row(const char *line, char separator, row *r) {
  free(r->copy);
  char *to = r->copy = allocate((int64_t)strlen(line) + 1, 1);
  r->count = 0;
  for (int64_t index = 0; index < MOST_COLUMNS; index++, line++, to++) {
    char *const start = to;
    line += separator == ' ' ? strspn(line, " \t") : 0;
    for (bool quoted = false; *line && (quoted || *line != separator); line++) {
      if (*line == '"' && (quoted || to == start + strspn(start, " =") || line[-1] == '"'))
        quoted = !quoted;
      else
        *to++ = *line;
    }
    r->fields[index] = trim(start, to);
    if (*r->fields[index]) r->count = index + 1;
    if (!*line) return;
  }
}

static char guess_separator(const char *line) {
  bool found[128] = {false}, quoted = false;
  for (const char *c = line + strspn(line, " "); *c; c++) {
    quoted ^= *c == '"';
    if (!quoted && (unsigned char)*c < 128) found[(unsigned char)*c] = true;
  }
  for (const char *s = "\t;|,"; *s; s++)
    if (found[(unsigned char)*s]) return *s;
  return ',';
}

static bool is_numeric(const char *field) {
  field += strspn(field, "+-.");
  return isdigit((unsigned char)*field);
}

static int64_t column_number(const length_reader *r) {
  return r->column && !r->column[strspn(r->column, "0123456789")] ? strtoll(r->column, NULL, 10) : 0;
}

/* Makes a row the header, if it names the column of lengths. */
static bool try_header(length_reader *r, const row *header, char separator, int64_t line, dcp_error *error) {
  for (int64_t i = 0; i < header->count; i++) {
    const char *name = header->fields[i];
    if (r->column ? strcasecmp(name, r->column) != 0 || column_number(r) : !is_length_name(name)) continue;
    if (r->table.columns)
      return complain_at(&r->text, line, error,
                         "both '%.40s' and '%.40s' could be the lengths; choose with --column",
                         header->fields[r->table.column], name);
    r->table = (table_layout){separator, header->count, i, true};
  }
  return true;
}

static bool look_for_header(length_reader *r, row *scratch, int64_t line, dcp_error *error) {
  const char separator = guess_separator(r->text.record);
  split_row(r->text.record, separator, scratch);
  return is_comment(r->text.record) || try_header(r, scratch, separator, line, error);
}

/* A comment, or words apart by spaces, is a header only if it has a name for each field of the row below. */
static bool try_line_above(length_reader *r, const char *above, char separator, int64_t line,
                           dcp_error *error) {
  row header = {0}, first = {0};
  split_row(above + strspn(above, "#/ \t"), separator, &header);
  split_row(r->text.record, separator, &first);
  const bool good =
      header.count != first.count || first.count < 2 || try_header(r, &header, separator, line, error);
  free(header.copy);
  free(first.copy);
  return good;
}

static bool names_an_index(const char *header) {
  static const char *const NAMES[] = {"id", "idx", "index", "row"};
  header += strspn(header, "\" ");
  const size_t length = strcspn(header, "\" ");
  for (int n = 0; n < COUNT(NAMES) && !header[length + strspn(header + length, "\" ")]; n++)
    if (length == strlen(NAMES[n]) && strncasecmp(header, NAMES[n], length) == 0) return true;
  return false;
}

/* Without a header that names it, the column must be the only one, apart from the index that pandas writes.
 */
static bool settle_layout(length_reader *r, const char *above, row *first, int64_t line, dcp_error *error) {
  char separator = guess_separator(r->text.record);
  split_row(r->text.record, separator, first);
  if (above && !strchr(r->text.record, '#') &&
      !try_line_above(r, above, first->count > 1 ? separator : ' ', line - 1, error))
    return false;
  if (r->table.columns) return true;
  if (column_number(r) > 1 && first->count == 1) split_row(r->text.record, separator = ' ', first);
  const bool indexed = first->count == 2 && above && above[0] == separator && !strchr(above + 1, separator);
  const int64_t column = column_number(r) ? column_number(r) - 1 : indexed;
  if (r->column && !column_number(r))
    return complain_at(&r->text, line, error, "no header above this line has a column '%.40s'", r->column);
  if (!column_number(r) && !indexed && above && !is_comment(above) &&
      (first->count > 1 ? strchr(above, separator) != NULL : names_an_index(above)))
    return complain_at(&r->text, line - 1, error,
                       "no column has a usual name such as 'length'; choose one with --column");
  r->table =
      (table_layout){separator, column_number(r) || indexed ? larger(first->count, 1) : 1, column, false};
  return true;
}

/* Reads titles, comments and the header. Leaves the first row of data in the record, unless a header came. */
static bool find_layout(length_reader *r, row *scratch, bool *has_row, int64_t *line, dcp_error *error) {
  text *t = &r->text;
  char *above = NULL;
  int64_t titles = 0, title_line = 0;
  bool good = true, more = true;
  while (good && more && !r->table.columns && !*has_row) {
    while (peek_char(t) == ' ' || peek_char(t) == '\n') take_char(t);
    if (titles == 0 && (peek_char(t) == '{' || peek_char(t) == '[')) {
      r->form = peek_char(t) == '{' ? OBJECTS_FORM : LIST_FORM;
      if (r->form == LIST_FORM) take_char(t);
      break;
    }
    *line = t->line;
    good = take_line(t, &more, error);
    if (!good || !t->record[strspn(t->record, " \t,;|\"")]) continue;
    good = look_for_header(r, scratch, *line, error);
    const int64_t column = larger(column_number(r), 1) - 1;
    const char *field = column < scratch->count             ? scratch->fields[column]
                        : column > 0 && scratch->count == 1 ? scratch->fields[0]
                                                            : "";
    /* A title may start with a digit, but then it has words too. */
    const bool worded =
        strchr(field, ' ') && isalpha((unsigned char)field[strcspn(field, " ") + 1]) && strlen(field) > 16;
    *has_row = good && !r->table.columns && !is_comment(t->record) && is_numeric(field) && !worded;
    if (*has_row) good = settle_layout(r, above, scratch, *line, error);
    free(above);
    above = strdup(t->record);
    if (*has_row || r->table.columns || is_comment(t->record)) continue;
    title_line = titles++ ? title_line : *line;
    more &= titles <= MOST_TITLE_LINES;
  }
  free(above);
  if (!good || r->table.columns || titles == 0) return good;
  if (r->column) return complain_at(t, title_line, error, "there is no column '%.40s'", r->column);
  return complain_at(t, title_line, error,
                     "expected a length, or a header with a column such as 'length'; --column names another");
}

static bool read_field(const length_reader *r, row *fields, int64_t *length, dcp_error *error) {
  const table_layout *table = &r->table;
  char *line = r->text.record;
  if (table->columns == 1) line[strcspn(line, "#")] = 0;
  split_row(line, table->separator, fields);
  if (fields->count > table->columns && table->columns == 1 && table->separator == ',')
    return complain(error,
                    "'%.40s' is ambiguous: write one length per line without separators, or choose a column "
                    "with --column",
                    line);
  if (fields->count > table->columns && (table->has_header || table->columns == 1))
    return complain(error,
                    "it has %" PRId64 " fields and not %" PRId64
                    "; if that is right, give the column's number with --column",
                    fields->count, table->columns);
  if (table->column >= fields->count) return complain(error, "the length is missing");
  char *field = (char *)fields->fields[table->column];
  const size_t digits = strspn(field, "0123456789"),
               zeros = field[digits] ? strspn(field + digits + 1, "0") : 0;
  const bool round = digits > 0 && zeros > 0 && !field[digits + 1 + zeros],
             grouped = zeros == 3 && digits <= 3;
  /* Where semicolons separate, the comma is the decimal mark and the point groups thousands. */
  if (round && field[digits] == ',' && !grouped) field[digits] = '.';
  if (round && grouped && field[digits] == '.' && table->separator == ';')
    return complain(error, "'%s' is ambiguous: write it without separators", field);
  return parse_length(field, length, error);
}

static bool read_row(length_reader *r, row *fields, entry *next, dcp_error *error) {
  text *t = &r->text;
  bool has_row = false, more = true;
  if (!r->table.columns && !find_layout(r, fields, &has_row, &next->line, error)) return false;
  while (r->table.columns && !has_row && more) {
    next->line = t->line;
    if (!take_line(t, &more, error)) return false;
    /* In a table, a row of text may start like a comment; it has all its fields. */
    if (r->table.columns > 1 && is_comment(t->record)) split_row(t->record, r->table.separator, fields);
    const bool full = r->table.columns > 1 && r->table.column > 0 && fields->count == r->table.columns &&
                      is_numeric(fields->fields[r->table.column]);
    has_row = t->record[strspn(t->record, " \t,;|")] && (!is_comment(t->record) || full);
  }
  if (!has_row) return true;
  next->kind = LENGTH;
  if (!read_field(r, fields, &next->length, error))
    return complain_at(t, next->line, error, "%s", error->message);
  return true;
}

/* The word by which a row calls itself a summary, or NULL. */
static const char *summary_label(const row *fields) {
  static const char *const LABELS[] = {"total", "totals", "grand total", "subtotal",
                                       "sum",   "mean",   "average"};
  for (int64_t i = 0; i < smaller(fields->count, 2); i++)
    for (int n = 0; n < COUNT(LABELS); n++)
      if (strcspn(fields->fields[i], ":") == strlen(LABELS[n]) &&
          strncasecmp(fields->fields[i], LABELS[n], strlen(LABELS[n])) == 0)
        return LABELS[n];
  return NULL;
}

/* A row of totals is skipped if it is the sum of those before it. */
bool next_row(length_reader *r, entry *next, dcp_error *error) {
  row fields;
  fields.copy = NULL;
  fields.count = 0;
  bool good;
  for (const char *label; (good = read_row(r, &fields, next, error)) && next->kind == LENGTH &&
                          (label = summary_label(&fields));) {
    next->kind = END_OF_INPUT;
    if ((double)next->length == r->table.sum) continue;
    good =
        complain_at(&r->text, next->line, error,
                    "this row says '%s', and may be a summary and no sequence; remove or rename it", label);
    break;
  }
  r->table.sum += next->kind == LENGTH ? (double)next->length : 0;
  free(fields.copy);
  return good;
}
