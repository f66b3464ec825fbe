/* The means of drawing: text, colours, charts in SVG, and bitmaps. */
#ifndef DCP_CLI_REPORT_HTML_H
#define DCP_CLI_REPORT_HTML_H

#include "common.h"
#include "output/units.h"

/* As text, whatever it holds. */
void put_text(FILE *out, const char *text);
/* Such as "131,072". */
phrase with_commas(int64_t count);

typedef uint32_t colour; /* 0xrrggbb */
enum {
  WHITE = 0xffffff,
  BLUE = 0x2563b8,
  GREY = 0x9aa3af,
  ORANGE = 0xe08a1e,
  GREEN = 0x2a9d78,
  RED = 0xd1495b
};
colour from_hsl(double hue, double saturation, double lightness);

/* A byte for each pixel, which is its place in the palette. */
typedef struct bitmap {
  int width, height;
  uint8_t *pixels;
  colour palette[256];
} bitmap;

/* Writes an img element, and frees the pixels. */
void put_bitmap(FILE *out, bitmap *b, const char *description);

/* A plot in SVG with y from 0 to `top`, and x from 0 to 1. */
typedef struct chart {
  FILE *out;
  double width, top;
} chart;

/* `name` writes a value of y. */
chart begin_chart(FILE *out, double width, double max, phrase (*name)(double y), const char *x_title);
double chart_x(const chart *c, double x);
double chart_y(const chart *c, double y);
void chart_bar(const chart *c, double x0, double x1, double y, colour fill);
void chart_tick(const chart *c, double x, const char *label);
/* A dashed line across, with its name. */
void chart_level(const chart *c, double y, const char *label);
void end_chart(const chart *c);

phrase in_percent(double share);
phrase in_times(double factor);
/* 1, 2 or 5 times a power of ten, such that `max` takes about `steps` of it. */
double round_step(double max, int steps);

/* One entry of a legend. */
void put_key(FILE *out, colour fill, const char *name);

#endif
