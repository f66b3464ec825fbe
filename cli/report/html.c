#include "report/html.h"

#include <math.h>

enum { LEFT = 52, RIGHT = 14, TOP = 12, PLOT_HEIGHT = 130, BOTTOM = 40 };

void put_text(FILE *out, const char *text) {
  for (; *text; text++)
    if (strchr("<>&\"'", *text))
      fprintf(out, "&#%d;", *text);
    else
      fputc((unsigned char)*text < ' ' ? '?' : *text, out);
}

phrase with_commas(int64_t count) {
  char digits[24];
  phrase p = {{0}};
  const int length = snprintf(digits, sizeof digits, "%" PRId64, count);
  for (int i = 0, at = 0; i < length; i++) {
    if (i > 0 && (length - i) % 3 == 0) p.text[at++] = ',';
    p.text[at++] = digits[i];
  }
  return p;
}

phrase in_percent(double share) {
  phrase p;
  snprintf(p.text, sizeof p.text, "%.3g%%", 100 * share);
  return p;
}

phrase in_times(double factor) {
  phrase p;
  snprintf(p.text, sizeof p.text, "%.3g&times;", factor);
  return p;
}

colour from_hsl(double hue, double saturation, double lightness) {
  static const int TURNS[] = {0, 8, 4}; /* of red, green and blue, in twelfths of the circle */
  const double reach = saturation * fmin(lightness, 1 - lightness);
  colour c = 0;
  for (int i = 0; i < 3; i++) {
    const double at = fmod(TURNS[i] + hue / 30, 12);
    c = c << 8 | (colour)lround(255 * (lightness - reach * fmax(fmin(fmin(at - 3, 9 - at), 1), -1)));
  }
  return c;
}

static void put_base64(FILE *out, const uint8_t *bytes, size_t count) {
  static const char DIGITS[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
  for (size_t i = 0; i < count; i += 3) {
    uint32_t bits = 0;
    for (size_t j = 0; j < 3; j++) bits = bits << 8 | (i + j < count ? bytes[i + j] : 0);
    for (size_t j = 0; j < 4; j++) fputc(i + j <= count ? DIGITS[bits >> (18 - 6 * j) & 63] : '=', out);
  }
}

/* In BMP, which needs no compression or checksum, and which every browser shows. */
void put_bitmap(FILE *out, bitmap *b, const char *description) {
  enum { HEADER = 54, START = HEADER + sizeof b->palette };
  const size_t pitch = ((size_t)b->width + 3) / 4 * 4, size = START + pitch * (size_t)b->height;
  const uint32_t header[13] = {(uint32_t)size,      0,          START, 40, (uint32_t)b->width,
                               (uint32_t)b->height, 1 | 8 << 16};
  uint8_t *file = allocate((int64_t)size, 1);
  file[0] = 'B';
  file[1] = 'M';
  memcpy(file + 2, header, sizeof header);
  memcpy(file + HEADER, b->palette, sizeof b->palette);
  for (size_t row = 0; row < (size_t)b->height; row++)
    memcpy(file + size - (row + 1) * pitch, b->pixels + row * (size_t)b->width, (size_t)b->width);
  fprintf(out, "<img alt=\"%s\" src=\"data:image/bmp;base64,", description);
  put_base64(out, file, size);
  fputs("\">", out);
  free(file);
  free(b->pixels);
}

double round_step(double max, int steps) {
  const double min = max / steps, decade = pow(10, floor(log10(min)));
  return decade * (min <= decade ? 1 : min <= 2 * decade ? 2 : min <= 5 * decade ? 5 : 10);
}

double chart_x(const chart *c, double x) { return LEFT + x * (c->width - LEFT - RIGHT); }
double chart_y(const chart *c, double y) { return TOP + PLOT_HEIGHT * (1 - y / c->top); }

chart begin_chart(FILE *out, double width, double max, phrase (*name)(double y), const char *x_title) {
  max = max > 0 && isfinite(max) ? max : 1;
  const double step = round_step(max, 5);
  const int steps = (int)ceil(max / step - 1e-9);
  const chart c = {out, width, steps * step};
  fprintf(out, "<svg role=\"img\" viewBox=\"0 0 %.0f %d\">", width, TOP + PLOT_HEIGHT + BOTTOM);
  for (int i = 0; i <= steps; i++)
    fprintf(
        out,
        "<path class=\"grid\" d=\"M%d %.1fH%.0f\"/><text x=\"%d\" y=\"%.1f\" text-anchor=\"end\">%s</text>",
        LEFT, chart_y(&c, i * step), chart_x(&c, 1), LEFT - 6, chart_y(&c, i * step) + 4,
        name(i * step).text);
  fprintf(out, "<text x=\"%.0f\" y=\"%d\" text-anchor=\"middle\">%s</text>", chart_x(&c, 0.5),
          TOP + PLOT_HEIGHT + BOTTOM - 5, x_title);
  return c;
}

void chart_bar(const chart *c, double x0, double x1, double y, colour fill) {
  fprintf(c->out, "<path fill=\"#%06x\" d=\"M%.2f %.1fV%.1fH%.2fV%.1fz\"/>", fill, chart_x(c, x0),
          chart_y(c, 0), chart_y(c, y), chart_x(c, x1), chart_y(c, 0));
}

void chart_tick(const chart *c, double x, const char *label) {
  fprintf(c->out, "<text x=\"%.1f\" y=\"%d\" text-anchor=\"middle\">%s</text>", chart_x(c, x),
          TOP + PLOT_HEIGHT + 16, label);
}

void chart_level(const chart *c, double y, const char *label) {
  fprintf(c->out,
          "<path class=\"level\" d=\"M%d %.1fH%.0f\"/><text class=\"over\" x=\"%.0f\" y=\"%.1f\" "
          "text-anchor=\"end\">%s</text>",
          LEFT, chart_y(c, y), chart_x(c, 1), chart_x(c, 1) - 2, chart_y(c, y) - 4, label);
}

void end_chart(const chart *c) { fputs("</svg>", c->out); }

void put_key(FILE *out, colour fill, const char *name) {
  fprintf(out, "<span class=\"key\"><i style=\"background:#%06x\"></i>%s</span>", fill, name);
}
