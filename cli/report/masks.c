/* The longest sequences' masks, with each pair in the colour of the device that computes it. */
#include "report/pictures.h"

#include <math.h>

enum { SIDE = 440, BAR = 18, GAP = 8, MAX_MASKS = 4, MAX_SHADES = 64, COLOURS = 254, MAX_KEYS = 16 };

/* Past this, shades could not be told apart, and a colour stands for a node. */
static bool by_node(const drawn_plan *s) { return s->info.devices > MAX_SHADES && s->info.nodes > 1; }

static int palette_index(const drawn_plan *s, int32_t device) {
  return 1 + (by_node(s) ? dcp_plan_nodes(s->plan)[device] : device) % COLOURS;
}

/* A node has a hue, and its devices have shades of it. */
colour colour_of(const drawn_plan *s, int32_t device) {
  const int32_t *nodes = dcp_plan_nodes(s->plan);
  if (s->info.nodes == 1 || by_node(s)) {
    const int index = palette_index(s, device) - 1;
    return from_hsl(215 + 137.5 * index, 0.62, 0.46 + 0.09 * (index % 3));
  }
  int place = 0, size = 0;
  for (int32_t d = 0; d < s->info.devices; d++) {
    size += nodes[d] == nodes[device];
    place += nodes[d] == nodes[device] && d < device;
  }
  return from_hsl(215 + 360.0 * nodes[device] / s->info.nodes, 0.62, 0.3 + 0.52 * (place + 0.5) / size);
}

/* The pairs with query < q, key < k and key - query <= hi, counted from query and key 0. */
static int64_t pairs_before(int64_t q, int64_t k, int64_t hi) {
  const int64_t ends[2] = {larger(q + hi, 0), larger(hi, 0)};
  int64_t sums[2];
  for (int i = 0; i < 2; i++) {
    const int64_t rising = smaller(ends[i], k);
    sums[i] = rising * (rising + 1) / 2 + (ends[i] - rising) * k;
  }
  return sums[0] - sums[1];
}

int64_t pairs_in(const dcp_slice *s, int64_t q0, int64_t q1, int64_t k0, int64_t k1) {
  q0 = larger(q0, s->q0);
  k0 = larger(k0, s->k0);
  const int64_t rows = smaller(q1, s->q1) - q0, columns = smaller(k1, s->k1) - k0;
  if (rows <= 0 || columns <= 0) return 0;
  return pairs_before(rows, columns, s->hi + q0 - k0) - pairs_before(rows, columns, s->lo - 1 + q0 - k0);
}

/* Any pixel that a range touches counts, so that thin ones show. */
static int64_t first_pixel(int64_t token, int64_t length) { return token * SIDE / length; }
static int64_t end_pixel(int64_t token, int64_t length) { return (token * SIDE + length - 1) / length; }

static void fill_row(uint8_t *pixels, int64_t row, int64_t start, int64_t end, int64_t length, int index) {
  const int64_t first = first_pixel(start, length);
  if (start < end) memset(pixels + row * SIDE + first, index, (size_t)(end_pixel(end, length) - first));
}

static void colour_by_device(const drawn_plan *s, int32_t sequence, int64_t length, uint8_t *pixels) {
  int64_t count;
  const dcp_placed_tile *tiles = dcp_plan_placement(s->plan, &count);
  for (const dcp_placed_tile *t = tiles; t < tiles + count; t++)
    for (int64_t row = first_pixel(t->q0, length);
         t->sequence == sequence && t->h0 == 0 && row < end_pixel(t->q1, length); row++)
      fill_row(pixels, row, t->k0, t->k1, length, palette_index(s, t->device));
  const dcp_span *spans = dcp_layout_spans(dcp_plan_layout(s->plan), &count);
  for (const dcp_span *span = spans; span < spans + count; span++)
    for (int64_t row = SIDE + GAP; span->sequence == sequence && row < SIDE + GAP + BAR; row++)
      fill_row(pixels, row, span->start, span->end, length, palette_index(s, span->device));
}

static void blank_masked(const dcp_batch *batch, int32_t sequence, int64_t length, uint8_t *pixels) {
  int64_t count;
  const dcp_slice *slices = dcp_batch_slices(batch, sequence, &count);
  uint8_t *seen = allocate((int64_t)SIDE * SIDE, 1);
  for (const dcp_slice *s = slices; s < slices + count; s++)
    for (int64_t row = first_pixel(s->q0, length); row < end_pixel(s->q1, length); row++) {
      const int64_t first = larger(row * length / SIDE, s->q0),
                    last = smaller(((row + 1) * length - 1) / SIDE, s->q1 - 1);
      fill_row(seen, row, larger(s->k0, first + s->lo), smaller(s->k1, last + s->hi + 1), length, 1);
    }
  for (int i = 0; i < SIDE * SIDE; i++) pixels[i] = seen[i] ? pixels[i] : COLOURS + 1;
  free(seen);
}

static void draw_mask(FILE *out, const drawn_plan *s, int32_t sequence) {
  const dcp_batch *batch = dcp_plan_batch(s->plan);
  const int64_t length = dcp_batch_length(batch, sequence);
  bitmap b = {SIDE,
              SIDE + GAP + BAR,
              allocate((int64_t)SIDE * (SIDE + GAP + BAR), 1),
              {WHITE, [COLOURS + 1] = 0xf1f3f6}};
  for (int32_t d = 0; d < s->info.devices; d++) b.palette[palette_index(s, d)] = colour_of(s, d);
  colour_by_device(s, sequence, length, b.pixels);
  blank_masked(batch, sequence, length, b.pixels);
  int64_t count, pairs = 0;
  const dcp_slice *slices = dcp_batch_slices(batch, sequence, &count);
  for (int64_t i = 0; i < count; i++) pairs += pairs_in(&slices[i], 0, length, 0, length);
  fputs("<figure>", out);
  put_bitmap(out, &b, "A mask, coloured by device");
  fprintf(out, "<figcaption>%s token%s, %.0f%% of the work</figcaption></figure>", with_commas(length).text,
          length == 1 ? "" : "s", 100 * (double)pairs / fmax((double)dcp_batch_pairs(batch), 1));
}

static void draw_legend(FILE *out, const drawn_plan *s) {
  const int32_t *nodes = dcp_plan_nodes(s->plan);
  const bool of_nodes = s->info.nodes > 1;
  if ((of_nodes ? s->info.nodes : s->info.devices) > MAX_KEYS) return;
  fputs("<p>", out);
  for (int32_t group = 0; group < (of_nodes ? s->info.nodes : s->info.devices); group++) {
    fputs("<span class=\"key\">", out);
    for (int32_t d = 0, shown = 0; d < s->info.devices && !(shown && by_node(s)); d++)
      if ((of_nodes ? nodes[d] : d) == group && ++shown)
        fprintf(out, "<i style=\"background:#%06x\"></i>", colour_of(s, d));
    fprintf(out, "%s %d</span>", of_nodes ? "node" : "device", group);
  }
  fputs("</p>", out);
}

void draw_masks(FILE *out, const drawn_plan *s) {
  const dcp_batch *batch = dcp_plan_batch(s->plan);
  int32_t longest[MAX_MASKS + 1], count = 0;
  for (int32_t i = 0; i < dcp_batch_sequences(batch); i++) {
    int32_t at = count;
    for (; at > 0 && dcp_batch_length(batch, longest[at - 1]) < dcp_batch_length(batch, i); at--)
      longest[at] = longest[at - 1];
    longest[at] = i;
    count += count < MAX_MASKS && dcp_batch_length(batch, i) > 0;
  }
  fprintf(out,
          "<h3>Who computes what under %s</h3><p>The longest sequences, with queries down and keys across, "
          "for the "
          "first head. %s The bar under each says who holds the tokens.</p><div class=\"masks\">",
          s->info.strategy,
          by_node(s)          ? "A colour is a node."
          : s->info.nodes > 1 ? "A hue is a node, and a shade is a device."
                              : "A colour is a device.");
  for (int32_t i = 0; i < count; i++) draw_mask(out, s, longest[i]);
  fputs("</div>", out);
  draw_legend(out, s);
}
