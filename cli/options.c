#include "options.h"

#include "core/names.h"
#include <errno.h>
#include <math.h>
#include <stddef.h>

typedef enum kind { HEADING, SWITCH, TEXT, WHOLE, REAL } kind;

typedef struct flag {
  const char *name;
  kind kind;
  unsigned commands;
  size_t offset;
  const char *value, *help;
  double min, max;
} flag;

enum {
  P = 1 << PLAN,
  R = 1 << RUN,
  S = 1 << SHOW,
  B = 1 << BENCH,
  C = 1 << CALIBRATE,
  T = 1 << SELFTEST,
  PLANS = P | R | S,
  ALL = PLANS | B | C
};

#define AT(field) offsetof(options, field)
#define TOKENS ((double)DCP_MAX_TOKENS)

static const flag FLAGS[] = {
    {"Input", HEADING, PLANS | B},
    {"--lengths", TEXT, PLANS | B, AT(lengths), "N,N,...", "one batch with these lengths, in place of INPUT"},
    {"--mask", TEXT, PLANS | B, AT(mask), "MASK",
     "for sequences that name none: causal (default), full, window:size=N, lambda,\n"
     "causal_blockwise, shared_question, prefix_lm:prefix=N, chunked:size=N"},
    {"--batch-tokens", WHOLE, PLANS | B, AT(batch_tokens), "N",
     "pack lengths into batches of at most N tokens (131072)", 1, TOKENS},
    {"--max-length", WHOLE, PLANS | B, AT(max_length), "N", "cut longer sequences to N (--batch-tokens)", 1,
     TOKENS},
    {"--length-scale", REAL, PLANS | B, AT(length_scale), "X", "multiply lengths by X", 1e-9, 1e9},
    {"--batches", WHOLE, PLANS | B, AT(batches), "N", "take only the first N batches", 1, 1e15},
    {"--column", TEXT, PLANS | B, AT(column), "NAME",
     "the column or JSON key with the lengths; or a column's number, from 1"},
    {"--load", TEXT, PLANS, AT(load), "FILE", "use saved plans in place of INPUT"},
    {"Cluster", HEADING, PLANS | C | T},
    {"--devices", WHOLE, PLANS | C | T, AT(devices), "N", "devices in all (1; under MPI, the job's ranks)", 1,
     DCP_MAX_DEVICES},
    {"--nodes", WHOLE, PLANS | C | T, AT(nodes), "N", "nodes (1; under MPI, the job's)", 1, DCP_MAX_DEVICES},
    {"--devices-per-node", WHOLE, PLANS | C | T, AT(devices_per_node), "N", "device d is on node d / N", 1,
     DCP_MAX_DEVICES},
    {"--profile", TEXT, PLANS, AT(profile), "NAME|FILE",
     "rates: p4de (default), h100, b200, or a file from dcp calibrate"},
    {"--device-tflops", REAL, PLANS, AT(device_tflops), "X", "attention rate of one device", 1e-9, 1e9},
    {"--intra-node-gbs", REAL, PLANS, AT(intra_node_gbs), "X", "GB/s of a device inside its node, each way",
     1e-9, 1e9},
    {"--inter-node-gbs", REAL, PLANS, AT(inter_node_gbs), "X", "GB/s of a node to the others, each way", 1e-9,
     1e9},
    {"--link-groups", WHOLE, PLANS, AT(link_groups), "N",
     "groups of devices that share a node's link: the tensor-parallel size (1)", 1, 1e6},
    {"Attention", HEADING, ALL},
    {"--heads", WHOLE, ALL, AT(heads), "N", "query heads (8)", 1, DCP_MAX_HEADS},
    {"--kv-heads", WHOLE, ALL, AT(kv_heads), "N", "key and value heads (2, or 1 if --heads is odd)", 1,
     DCP_MAX_HEADS},
    {"--head-dim", WHOLE, ALL, AT(head_dim), "N", "dimension of queries and keys (128)", 1, DCP_MAX_HEAD_DIM},
    {"--value-dim", WHOLE, ALL, AT(value_dim), "N", "dimension of values (--head-dim)", 1, DCP_MAX_HEAD_DIM},
    {"--dtype", TEXT, ALL, AT(dtype), "TYPE", "fp32, bf16 (default) or fp16"},
    {"--fp32-partials", SWITCH, PLANS, AT(fp32_partials), "", "send partial results in fp32"},
    {"Planner", HEADING, PLANS},
    {"--strategy", TEXT, PLANS, AT(strategy), "NAME,...",
     "auto (default), hypergraph, ring, zigzag, ulysses, usp, allgather, hybrid,\npacked, document, or all"},
    {"--effort", TEXT, PLANS, AT(effort), "LEVEL", "low, default or high: planning time against quality"},
    {"--estimate", SWITCH, P, AT(estimate), "",
     "predict ring, zigzag, ulysses, usp and allgather by a quick formula"},
    {"--token-imbalance", REAL, PLANS, AT(token_imbalance), "X",
     "share by which a device may exceed the mean tokens (0)", 0, DCP_MAX_DEVICES},
    {"--token-flops", REAL, PLANS, AT(token_flops), "X",
     "of the other layers, per token and layer: auto then minimises the layer's time", 0, 1e18},
    {"--max-tokens", WHOLE, PLANS, AT(max_tokens), "N", "the most tokens on a device", 1, TOKENS},
    {"--token-multiple", WHOLE, PLANS, AT(token_multiple), "N", "tokens per device come in multiples of N", 1,
     TOKENS},
    {"--scratch-bytes", WHOLE, PLANS, AT(scratch_bytes), "N",
     "the largest temporary memory that a device may use", 1, 1e18},
    {"--block-size", WHOLE, PLANS, AT(block_size), "N", "hypergraph: tokens per block (2048)", 1, TOKENS},
    {"--divisions", WHOLE, PLANS, AT(divisions), "N", "hypergraph: rounds of messages in a pass (4)", 1,
     1024},
    {"--inter-node-imbalance", REAL, PLANS, AT(inter_node_imbalance), "X",
     "hypergraph: share by which a node may exceed the mean work (0.4)", 0, DCP_MAX_DEVICES},
    {"--intra-node-imbalance", REAL, PLANS, AT(intra_node_imbalance), "X",
     "hypergraph: the same for a device inside its node (0.1)", 0, DCP_MAX_DEVICES},
    {"--threads", WHOLE, P | S, AT(threads), "N", "planner threads (1)", 1, DCP_MAX_THREADS},
    {"Running", HEADING, R | B | C | T},
    {"--threads", WHOLE, R | B | C | T, AT(threads), "N", "threads per device (1)", 1, DCP_MAX_THREADS},
    {"--backend", TEXT, R | C | T, AT(backend), "NAME", "cpu (default) or cuda"},
    {"--fused-backward", SWITCH, R | C | T, AT(fused_backward), "",
     "cuda: a backward pass with 10 flops per pair and dimension in place of 14,\nwhose dq varies in its "
     "last bits from run to run"},
    {"--isa", TEXT, R | B | C | T, AT(isa), "NAME",
     "avx512bf16, avx512, avx2, neon or portable (the best that the CPU has)"},
    {"--transport", TEXT, R | C | T, AT(transport), "NAME",
     "threads (default), mpi (default under mpirun), or nccl (default with\ncuda, if each device has a GPU)"},
    {"--timeout", REAL, R | C | T, AT(timeout), "SECONDS", "the longest wait for another rank (600)", 1e-3,
     1e9},
    {"--repeat", WHOLE, R | B, AT(repeat), "N", "timed repetitions (run: 1; bench: 3)", 1, 1e6},
    {"--softmax-scale", REAL, R, AT(softmax_scale), "X", "multiplies the scores (1 / sqrt(head dimension))",
     -1e30, 1e30},
    {"--softcap", REAL, R, AT(softcap), "X", "a score s becomes X tanh(s / X)", 0, 1e30},
    {"--seed", WHOLE, R, AT(seed), "N", "seed of the random tensors (0)", 0, 1e18},
    {"--inputs", TEXT, R, AT(inputs), "DIR",
     "one batch: read q.npy, k.npy, v.npy, do.npy and, if there, sinks.npy"},
    {"--no-check", SWITCH, R, AT(no_check), "", "skip the comparison with the fp64 reference"},
    {"Output", HEADING, ALL},
    {"--json", SWITCH, P | R | B, AT(json), "", "one JSON object per line, in place of the table"},
    {"--placement", TEXT, P | R, AT(placement), "FILE",
     "write which device holds each token and computes each part of the mask"},
    {"--save", TEXT, P | R, AT(save), "FILE", "write the plans"},
    {"--report", TEXT, P | R, AT(report), "FILE.html", "write a page with the gain and pictures of it"},
    {"--report-batch", WHOLE, P | R, AT(report_batch), "N", "the batch that the report draws, from 1 (1)", 1,
     1e15},
    {"--outputs", TEXT, R, AT(outputs), "DIR",
     "one batch: write o, lse, dq, dk, dv and dsinks of the last strategy as .npy"},
    {"--trace", TEXT, R, AT(trace), "FILE", "write a timeline for Perfetto"},
    {"--device", WHOLE, S, AT(device), "N", "the device to list (0)", 0, DCP_MAX_DEVICES - 1},
    {"--output", TEXT, C, AT(output), "FILE", "write the profile here and not to standard output"},
};

static const char *const COMMAND_NAMES[] = {"plan", "run", "show", "bench", "calibrate", "selftest", NULL};

static const struct {
  const char *arguments, *summary, *examples;
} ABOUT[COMMANDS] = {
    {"INPUT", "Plan batches and predict one layer's attention on a cluster.",
     "  dcp plan lengths.txt --nodes 4 --devices-per-node 8 --batches 20 --report gain.html\n"
     "  dcp plan --lengths 65536,4096,512 --devices 8 --mask lambda --strategy all\n"},
    {"INPUT", "Plan batches, run attention forward and backward, and check it against fp64.",
     "  dcp run --lengths 4096,512,77 --devices 4 --strategy auto,zigzag\n"
     "  mpirun -n 2 dcp run lengths.txt --batch-tokens 8192 --batches 2 --transport mpi\n"},
    {"INPUT", "List one device's instructions. INPUT may also be a file of saved plans.",
     "  dcp show --lengths 4096,512 --devices 2 --device 1\n  dcp show --load plans.dcp\n"},
    {"[INPUT]", "Measure the CPU kernels against the most that the core can compute.",
     "  dcp bench\n  dcp bench --lengths 8192 --mask lambda --dtype fp32\n"},
    {"", "Measure the rates of this job's devices and links, and write them as a profile.",
     "  mpirun -n 2 dcp calibrate --transport mpi --output cluster.json\n"},
    {"", "Check a back end and a transport against fp64, and measure them. Run it first on new hardware.",
     "  dcp selftest\n  dcp selftest --backend cuda\n  mpirun -n 16 dcp selftest --backend cuda --transport "
     "nccl\n"},
};

static _Noreturn void show_commands(FILE *out, int status) {
  fputs("Dynamic context parallelism: plans how devices share a batch's attention, and runs it.\n\n"
        "usage: dcp COMMAND [FLAGS]\n\n",
        out);
  fprintf(out, "  %-10s %s\n", "estimate", "Predict whole training steps of a model, with and without DCP.");
  for (int c = 0; c < COMMANDS; c++) fprintf(out, "  %-10s %s\n", COMMAND_NAMES[c], ABOUT[c].summary);
  fputs("\nExample:\n  dcp plan --lengths 65536,4096,512 --nodes 2 --devices-per-node 8\n\n"
        "dcp COMMAND --help lists its flags.\n",
        out);
  flush_output();
  exit(status);
}

static _Noreturn void show_help(command c) {
  printf("usage: dcp %s %s [FLAGS]\n\n%s\n", COMMAND_NAMES[c], ABOUT[c].arguments, ABOUT[c].summary);
  if (*ABOUT[c].arguments)
    puts("INPUT is a file of lengths (text, CSV, JSON or .npy) or of batches (JSON Lines); - is standard "
         "input.");
  for (const flag *f = FLAGS; f < FLAGS + COUNT(FLAGS); f++) {
    if (!(f->commands >> c & 1)) continue;
    if (f->kind == HEADING) {
      printf("\n%s:\n", f->name);
      continue;
    }
    printf("  %s %-*s", f->name, 25 - (int)strlen(f->name), f->value);
    for (const char *h = f->help; *h; h++) *h == '\n' ? printf("\n%28s", "") : putchar(*h);
    putchar('\n');
  }
  printf("\nExamples:\n%s", ABOUT[c].examples);
  flush_output();
  exit(EXIT_SUCCESS);
}

int choose_name(const char *flag_name, const char *value, const char *const *names) {
  dcp_error error;
  const int index = dcp_find_name(names, value, strlen(value), flag_name, &error);
  if (index < 0) quit(EXIT_BAD_INPUT, "%s", error.message);
  return index;
}

static const flag *find_flag(command c, const char *name, size_t length) {
  const char *names[COUNT(FLAGS) + 1];
  int count = 0;
  bool elsewhere = false;
  for (const flag *f = FLAGS; f < FLAGS + COUNT(FLAGS); f++) {
    const bool same = strlen(f->name) == length && strncmp(f->name, name, length) == 0,
               here = f->commands >> c & 1;
    if (same && here) return f;
    elsewhere |= same;
    if (here && f->kind != HEADING) names[count++] = f->name;
  }
  names[count] = NULL;
  dcp_error error;
  dcp_find_name(names, name, length, "flag", &error);
  if (elsewhere)
    quit(EXIT_BAD_INPUT, "%.*s is not a flag of dcp %s; --help lists those that are", (int)length, name,
         COMMAND_NAMES[c]);
  if (strstr(error.message, "did you mean")) quit(EXIT_BAD_INPUT, "%s", error.message);
  quit(EXIT_BAD_INPUT, "unknown flag '%.*s'; dcp %s --help lists them", (int)length, name, COMMAND_NAMES[c]);
}

static void set_value(options *o, const flag *f, const char *text) {
  void *field = (char *)o + f->offset;
  if (f->kind == TEXT) {
    if (!*text) quit(EXIT_BAD_INPUT, "%s is empty", f->name);
    *(const char **)field = text;
    return;
  }
  char *end;
  const double value = strtod(text, &end);
  if (end == text || *end || !(value >= f->min && value <= f->max) ||
      (f->kind == WHOLE && value != floor(value)))
    quit(EXIT_BAD_INPUT, "%s must be a %snumber from %.10g to %.10g, not '%s'", f->name,
         f->kind == WHOLE ? "whole " : "", f->min, f->max, text);
  if (f->kind == WHOLE)
    *(int64_t *)field = (int64_t)value;
  else
    *(double *)field = value;
}

static void clear_values(options *o) {
  *o = (options){0};
  for (const flag *f = FLAGS; f < FLAGS + COUNT(FLAGS); f++) {
    void *field = (char *)o + f->offset;
    if (f->kind == WHOLE) *(int64_t *)field = -1;
    if (f->kind == REAL) *(double *)field = NAN;
  }
}

static void note_planning_flag(options *o, const flag *f) {
  const bool plans = f->offset < AT(planning_flags) && f->offset != AT(load) && f->offset != AT(batches) &&
                     f->offset != AT(threads);
  const size_t used = strlen(o->planning_flags);
  if (plans) snprintf(o->planning_flags + used, sizeof o->planning_flags - used, " %s", f->name);
}

static bool asks_for_help(const char *word) { return strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0; }

void parse_options(int argc, char **argv, options *o) {
  if (argc < 2) show_commands(stderr, EXIT_BAD_INPUT);
  if (asks_for_help(argv[1]) || strcmp(argv[1], "help") == 0) show_commands(stdout, EXIT_SUCCESS);
  if (strcmp(argv[1], "--version") == 0) {
    printf("dcp %s\n", dcp_version());
    flush_output();
    exit(EXIT_SUCCESS);
  }
  if (strcmp(argv[1], "estimate") == 0)
    quit(EXIT_BAD_INPUT, "dcp estimate comes with the Python package: run 'pip install .', and use the dcp "
                         "that it puts on the path");
  clear_values(o);
  o->command = (command)choose_name("command", argv[1], COMMAND_NAMES);
  for (int i = 2; i < argc; i++) {
    const char *word = argv[i], *equals = strchr(word, '=');
    if (asks_for_help(word)) show_help(o->command);
    if (word[0] != '-' || !word[1]) {
      if (o->input || !*ABOUT[o->command].arguments)
        quit(EXIT_BAD_INPUT, "unexpected argument '%s': dcp %s takes %s", word, argv[1],
             o->input ? "one input file" : "only flags");
      o->input = word;
      continue;
    }
    const flag *f = find_flag(o->command, word, equals ? (size_t)(equals - word) : strlen(word));
    if (f->kind == SWITCH && equals) quit(EXIT_BAD_INPUT, "%s takes no value", f->name);
    if (f->kind != SWITCH && !equals && (i + 1 == argc || strncmp(argv[i + 1], "--", 2) == 0))
      quit(EXIT_BAD_INPUT, "%s needs a value: %s %s", f->name, f->name, f->value);
    note_planning_flag(o, f);
    if (f->kind == SWITCH)
      *(bool *)((char *)o + f->offset) = true;
    else
      set_value(o, f, equals ? equals + 1 : argv[++i]);
  }
}
