/* A test case: a batch with its masks spelled out pair by pair, an operator, a cluster and inputs. */
#ifndef DCP_TESTS_SCENARIO_H
#define DCP_TESTS_SCENARIO_H

#include "core/arena.h"
#include "core/random.h"

enum { MOST_SEQUENCES = 16, MOST_RANKS = 16 };
enum { Q, K, V, D_O, DLSE, SINKS, INPUTS };
enum { O, LSE, DQ, DK, DV, DSINKS, RESULTS };

typedef struct scenario {
  dcp_arena arena;
  dcp_random random;
  dcp_operator op;
  dcp_cluster cluster;
  dcp_plan_options options;
  int32_t nodes[MOST_RANKS];
  dcp_batch *batch;
  int64_t sequences, first_token[MOST_SEQUENCES + 1];
  bool *sees[MOST_SEQUENCES]; /* [length][length] */
  double scale, softcap;
  bool with_sinks, with_dlse, strided;
  bool over_nccl; /* on GPUs, if there are enough */
  int32_t threads;
  const char *isa;
  float *inputs[INPUTS]; /* [tokens][heads][dim], rounded to the operator's type */
} scenario;

/* [tokens][heads][dim] in batch order. */
typedef struct results {
  double *of[RESULTS];
} results;

/* Ends the program, naming the place, unless `status` is DCP_OK. */
#define MUST(call) must((call), #call, __FILE__, __LINE__)
void must(dcp_status status, const char *what, const char *file, int line);

/* DCP_TEST_BACKEND=cuda in the environment runs the tests on GPUs, real or emulated. Those have no fp32, so
 * fp16 takes its place, and they get fewer random cases on at most four devices. */
bool on_gpus(void);
dcp_dtype finest_type(void);
uint64_t case_count(uint64_t on_cpus);

/* With no sequences yet: the finest type, 4 and 2 heads of 16, on one node with rates at which sharing pays.
 */
void begin_scenario(scenario *s, uint64_t seed, int32_t devices);
void end_scenario(scenario *s);

int64_t draw(scenario *s, int64_t min, int64_t max);
void *zeros(scenario *s, int64_t count, size_t item_bytes);

void add_slices(scenario *s, int64_t length, const dcp_slice *slices, int64_t count);
void add_causal(scenario *s, int64_t length);
void add_random_sequence(scenario *s, int64_t length);
/* After the sequences and the operator are set. */
void draw_inputs(scenario *s);

/* Everything at random, but for the type. */
void random_scenario(scenario *s, uint64_t seed, dcp_dtype dtype, int32_t max_devices);

/* NULL if the strategy cannot apply. The plan has been verified. */
dcp_plan *plan_scenario(const scenario *s);

int64_t input_heads(const scenario *s, int input);
int64_t input_dim(const scenario *s, int input);
/* The input that has the shape of a result. */
int shaped_like(int result);
int64_t value_count(const scenario *s, int input);
results new_results(scenario *s);

/* dense.c: the fp64 reference, on whole score matrices. */
results dense_results(scenario *s);
/* The largest difference in any tensor, over the largest expected value of it. */
double error_of(const scenario *s, const results *got, const results *expected);
double tolerance_of(int dtype);

#endif
