#include "input/table.h"

#include <ctype.h>
#include <strings.h>

enum { MAX_TITLE_LINES = 20 };

void open_table(table *t, text *source, const char *column) {
  *t = (table){.text = source, .column = column};
  open_row(&t->row);
}

void close_table(table *t) { close_row(&t->row); }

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
  return !quoted || complain_at(t, line, error, "a quote is never closed; close it, or remove it");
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

static int64_t column_number(const table *r) {
  return r->column && !r->column[strspn(r->column, "0123456789")] ? strtoll(r->column, NULL, 10) : 0;
}

static void remember_names(table *r, const row *header) {
  bool has_words = false;
  for (int64_t i = 0; i < header->count; i++)
    has_words |= *header->fields[i] && !is_numeric(header->fields[i]);
  /* Below a line of names, a line with a number in it is data. */
  for (int64_t i = 0; r->named > 0 && i < header->count; i++) has_words &= !is_numeric(header->fields[i]);
  if (!has_words || header->count <= r->named) return;
  r->named = header->count;
  r->names.text[0] = 0;
  for (int64_t i = 0; i < header->count; i++) list_name(&r->names, header->fields[i]);
}

static bool complain_of_column(const table *r, int64_t line, dcp_error *error) {
  if (!r->column)
    return complain_at(r->text, line, error,
                       "no column has a usual name such as 'length'; choose one with --column from %s",
                       r->names.text);
  if (column_number(r))
    return complain_at(r->text, line, error, "column %.40s is missing or holds no lengths%s%s", r->column,
                       r->named ? "; the columns are " : "", r->names.text);
  if (r->named == 0)
    return complain_at(
        r->text, line, error,
        "there is no column '%.40s', since the file has no header; give a column's number, from 1",
        r->column);
  return complain_at(r->text, line, error, "there is no column '%.40s'; the columns are %s", r->column,
                     r->names.text);
}

/* Makes a row the header, if it names the column of lengths. */
static bool try_header(table *r, const row *header, char separator, int64_t line, dcp_error *error) {
  remember_names(r, header);
  for (int64_t i = 0; i < header->count; i++) {
    const char *name = header->fields[i];
    if (r->column ? strcasecmp(name, r->column) != 0 || column_number(r) : !is_length_name(name)) continue;
    if (r->layout.columns)
      return complain_at(r->text, line, error,
                         "both '%.40s' and '%.40s' could be the lengths; choose with --column",
                         header->fields[r->layout.column], name);
    r->layout = (table_layout){separator, header->count, i, true};
  }
  return true;
}

static bool look_for_header(table *r, row *scratch, int64_t line, dcp_error *error) {
  const char separator = guess_separator(r->text->record);
  split_row(scratch, r->text->record, separator);
  return is_comment(r->text->record) || try_header(r, scratch, separator, line, error);
}

/* A comment, or words apart by spaces, is a header only if it has a name for each field of the row below. */
static bool try_line_above(table *r, const char *above, char separator, int64_t line, dcp_error *error) {
  row header;
  open_row(&header);
  split_row(&header, above + strspn(above, "#/ \t"), separator);
  split_row(&r->row, r->text->record, separator);
  const bool good =
      header.count != r->row.count || r->row.count < 2 || try_header(r, &header, separator, line, error);
  close_row(&header);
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
static bool settle_layout(table *r, const char *above, row *first, int64_t line, dcp_error *error) {
  char separator = guess_separator(r->text->record);
  split_row(first, r->text->record, separator);
  const bool one_field = first->count <= 1;
  if (above && !strchr(r->text->record, '#') &&
      !try_line_above(r, above, one_field ? ' ' : separator, line - 1, error))
    return false;
  if (r->layout.columns) return true;
  if (column_number(r) > 1 && one_field) separator = ' ';
  split_row(first, r->text->record, separator);
  const bool indexed = first->count == 2 && above && above[0] == separator && !strchr(above + 1, separator);
  const int64_t column = column_number(r) ? column_number(r) - 1 : indexed;
  if (r->column && !column_number(r)) return complain_of_column(r, line, error);
  if (!column_number(r) && !indexed && above && !is_comment(above) &&
      (first->count > 1 ? strchr(above, separator) != NULL : names_an_index(above)))
    return complain_of_column(r, line - 1, error);
  r->layout =
      (table_layout){separator, column_number(r) || indexed ? larger(first->count, 1) : 1, column, false};
  return true;
}

/* Reads titles, comments and the header. Leaves the first row of data in the record, unless a header came. */
static bool find_layout(table *r, row *scratch, bool *has_row, int64_t *line, dcp_error *error) {
  text *t = r->text;
  char *above = NULL;
  int64_t titles = 0, title_line = 0;
  bool good = true, more = true;
  while (good && more && !r->layout.columns && !*has_row) {
    while (peek_char(t) == ' ' || peek_char(t) == '\n') take_char(t);
    if (titles == 0 && (peek_char(t) == '{' || peek_char(t) == '[')) break;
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
    *has_row = good && !r->layout.columns && !is_comment(t->record) && is_numeric(field) && !worded;
    if (*has_row) good = settle_layout(r, above, scratch, *line, error);
    free(above);
    above = strdup(t->record);
    if (*has_row || r->layout.columns || is_comment(t->record)) continue;
    title_line = titles++ ? title_line : *line;
    more &= titles <= MAX_TITLE_LINES;
  }
  free(above);
  if (!good || r->layout.columns || titles == 0) return good;
  if (r->column || r->named > 1) return complain_of_column(r, title_line, error);
  return complain_at(t, title_line, error,
                     "expected a length, or a header with a column such as 'length'; --column names another");
}

static bool read_field(const table *r, row *fields, int64_t *length, dcp_error *error) {
  const table_layout *layout = &r->layout;
  char *line = r->text->record;
  if (layout->columns == 1) line[strcspn(line, "#")] = 0;
  split_row(fields, line, layout->separator);
  if (fields->count > layout->columns && layout->columns == 1 && layout->separator == ',')
    return complain(error,
                    "'%.40s' is ambiguous: write one length per line without separators, or choose a column "
                    "with --column",
                    line);
  if (fields->count > layout->columns && (layout->has_header || layout->columns == 1))
    return complain(error,
                    "it has %" PRId64 " fields and not %" PRId64
                    "; if that is right, give the column's number with --column",
                    fields->count, layout->columns);
  if (layout->column >= larger(layout->columns, fields->count))
    return complain(error, "there is no column %" PRId64 "; the rows have %" PRId64 "%s%s",
                    layout->column + 1, layout->columns, r->named ? ": " : "", r->names.text);
  if (layout->column >= fields->count)
    return complain(error, "the length is missing; fill it in, or remove the row");
  char *field = fields->fields[layout->column];
  const size_t digits = strspn(field, "0123456789"),
               zeros = field[digits] ? strspn(field + digits + 1, "0") : 0;
  const bool round = digits > 0 && zeros > 0 && !field[digits + 1 + zeros],
             grouped = zeros == 3 && digits <= 3;
  /* Where semicolons separate, the comma is the decimal mark and the point groups thousands. */
  if (round && field[digits] == ',' && !grouped) field[digits] = '.';
  if (round && grouped && field[digits] == '.' && layout->separator == ';')
    return complain(error, "'%s' is ambiguous: write it without separators", field);
  return parse_length(field, length, error);
}

static bool read_row(table *r, row *fields, bool *found, int64_t *length, int64_t *line, dcp_error *error) {
  text *t = r->text;
  bool has_row = false, more = true;
  if (!r->layout.columns && !find_layout(r, fields, &has_row, line, error)) return false;
  while (r->layout.columns && !has_row && more) {
    *line = t->line;
    if (!take_line(t, &more, error)) return false;
    /* In a table, a row of text may start like a comment; it has all its fields. */
    if (r->layout.columns > 1 && is_comment(t->record)) split_row(fields, t->record, r->layout.separator);
    const bool full = r->layout.columns > 1 && r->layout.column > 0 && fields->count == r->layout.columns &&
                      is_numeric(fields->fields[r->layout.column]);
    has_row = t->record[strspn(t->record, " \t,;|")] && (!is_comment(t->record) || full);
  }
  *found = has_row;
  return !has_row || read_field(r, fields, length, error) ||
         complain_at(t, *line, error, "%s", error->message);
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
bool next_row(table *r, bool *found, int64_t *length, int64_t *line, dcp_error *error) {
  for (;;) {
    if (!read_row(r, &r->row, found, length, line, error)) return false;
    if (!*found) return true;
    const char *label = summary_label(&r->row);
    if (!label) break;
    if ((double)*length != r->sum)
      return complain_at(r->text, *line, error,
                         "this row says '%s', so it may be a summary of the others; remove or rename it",
                         label);
  }
  r->sum += (double)*length;
  return true;
}
