/* The planner's tuning constants. Each line gives the unit, and then the origin:
 *
 *   by trial the best of several values that were tried on batches drawn from public lengths. No script
 *            derives it. bench/planner.py shows what another value does.
 *   budget   trades planning time for quality, and is set to keep the times in docs/benchmarks/planner.md
 *   chosen   from the reason given, or as a round value to which the plans were not sensitive
 *
 * Triples are by effort: low, default and high. A plan is right whatever the values, but its hash changes. */
#ifndef DCP_PLANNER_TUNING_H
#define DCP_PLANNER_TUNING_H

/* clang-format off */

/* ---- The contest ---- */
enum { DCP_SCRATCH_PER_OWN_SUMS = 8 };                    /* default bound, in fp32 sums of own tokens; chosen */
enum { DCP_MIN_SCRATCH_BOUND = 256 << 20 };               /* bytes; chosen: a third of a percent of an H100 */
static const double DCP_ESTIMATE_TRUST = 0.8;             /* share of an estimate's traffic that prunes a rival; chosen */
static const double DCP_SEARCH_OPTIMISM = 1.08;           /* usual price over the search's estimate; chosen */
enum { DCP_MESH_FINALISTS = 4 };                          /* meshes of "usp" with the best estimates, which are priced; budget */
static const double DCP_MESH_BUDGET[] = {1e5, 5e5, 1e8};  /* transfers and tiles after which no more are; budget */
static const double DCP_HYBRID_BUDGET[] = {4e5, 2e6, 1e8}; /* the same for the grains of "hybrid"; budget */
enum { DCP_HYBRID_GROUPS_TRIED = 32 };                    /* for each sequence; budget */
enum { DCP_DOUBLE_RING_CHUNKS = 6 };                      /* chunks of keys that a long double ring holds at least; by trial */
enum { DCP_HARMLESS_HOPS = 8 };                           /* round a ring, that add less error than one device has; by trial */
static const double DCP_SECOND_MARGIN = 1.15;             /* estimate of a second solution over the best; chosen */
enum { DCP_DEVICES_FOR_TWO_SOLUTIONS = 256 };             /* past which only one is priced; budget */
static const double DCP_HYBRID_GRAINS[] = {1, 0.5, 0.25}; /* one sequence's most, in a device's fair shares; chosen */
static const double DCP_HYPERGRAPH_BLOCKS[] = {0, 5e3, 5e4}; /* most that "auto" partitions; budget */
static const double DCP_HYPERGRAPH_FEW_BLOCKS = 64;       /* most that it partitions for a short plan; budget */
static const double DCP_LATENCY_BOUND_ROUNDS = 60;        /* rounds' time, below which a plan is short; by trial */
static const double DCP_SLOW_LINK_RATIO = 32;             /* a device's rate in its node over its share of the link out; chosen */
enum { DCP_THIN_DEVICES = 64 };                           /* most on which it partitions a thinly spread batch; budget */
static const double DCP_THIN_SLOWDOWN = 1.5;              /* time over even compute, past which it does; chosen */
static const double DCP_HYPERGRAPH_COARSE_SHARE = 0.25;   /* of the pairs, past which it does; chosen */
static const double DCP_UNEVEN_GAIN[] = {0.2, 0.05, 0};   /* share of a layer to be won, for a search with uneven tokens; budget */

/* ---- The cost model ---- */
static const double DCP_MAX_FILL_SLOWDOWN = 3;  /* times; chosen: past it, kernels split their rows */
static const double DCP_MIN_LOCAL_LAUNCHES = 2; /* least local work in a round, in launches; chosen */
enum { DCP_LONG_RING = 8 };                     /* devices past which local work goes first; budget */

/* ---- Summaries of masks ---- */
enum { DCP_EXACT_SLICES = 48 };          /* most slices of an exact summary; budget */
enum { DCP_GRID_CELLS = 16 };            /* along each side of a coarse one; budget */
enum { DCP_WORK_STEPS = 512 };           /* entries of its table of work; chosen: a few for each group */
static const double DCP_WIDE_MARGIN = 2; /* wide rows' keys over their queries, in bytes; chosen */

/* ---- Starts ---- */
enum { DCP_DENSITY_SAMPLES = 32 };             /* per long sequence, to tell heavy tokens from light; budget */
enum { DCP_SEQUENCES_FOR_ONE_START = 256 };    /* per group, past which all starts are alike; budget */
enum { DCP_STARTS_USED = 3 };                  /* the best that are annealed; by trial */
static const double DCP_START_SLACK = 0.00067; /* share of a group's work given up to spare a cut; by trial */
static const double DCP_TEAM_FILL = 0.9;       /* share of a team that a sequence fills to be split by heads; chosen */

/* ---- Effort ---- */
static const double DCP_STEPS[] = {4000, 18000, 2600000}; /* per group, of about 7 ns each; budget */
static const double DCP_STEPS_INSIDE[] = {0, 60, 20000};  /* per pair of devices in a node; budget */
static const double DCP_RUNS[] = {1, 3, 64};              /* that are annealed side by side; by trial */
static const double DCP_HALVINGS[] = {0, 1, 5};           /* of the runs; by trial */
enum { DCP_FEW_DEVICES = 8 };                             /* up to which several solutions are priced; budget */
enum { DCP_SMALL_RUNS = 6 };                              /* on fewer than that, which also get the steps of that many; by trial */
enum { DCP_MAX_SEARCHED_GROUPS = 128 };                   /* past which the steps stop growing; budget */
enum { DCP_MAX_SEARCHED_DEVICES = 256 };                  /* the same for the steps inside nodes; budget */
enum { DCP_MOVABLE_PER_GROUP = 64 };                      /* the longest sequences, which may move; budget */
enum { DCP_REPAIR_TRIES = 12 };                           /* per move that repairs the tokens; budget */

/* ---- Cooling: pairs are for the first epoch and the last ---- */
enum { DCP_EPOCH_DOUBLINGS = 5 };                          /* 2 to this power is the number of epochs; chosen */
static const double DCP_TEMPERATURE[] = {0.001, 0.000024}; /* share of the time, summed over groups; by trial */
static const double DCP_LOAD_SOFTNESS[] = {0.11, 0.01};    /* share of the time; by trial */
static const double DCP_TOKEN_SOFTNESS[] = {0.23, 0.017};  /* share of a group's tokens; by trial */
static const double DCP_LINK_SOFTNESS = 0.67;              /* of links over that of compute; by trial */
static const double DCP_LOAD_MULTIPLIER_STEP = 0.056;      /* share of a full step, per epoch; by trial */
static const double DCP_TOKEN_MULTIPLIER_STEP = 0.11;      /* the same for tokens; by trial */
static const double DCP_SKIPPED_LATER = 0.29;              /* share of the cooling, after a halving; by trial */
static const double DCP_SKIPPED_INSIDE = 0.5;              /* the same inside a node; by trial */

/* ---- The objective ---- */
static const double DCP_CUT_LAUNCHES = 0.096;    /* price of a cut, in launches on one group; by trial */
static const double DCP_CUT_SHARE = 0.0013;      /* and in shares of its compute; by trial */
static const double DCP_VOLUME_PRICE = 0.061;    /* seconds per second on the mean link; by trial */
static const double DCP_MIN_OVERLAP_SHARE = 0.2; /* chosen: no pipeline hides a transfer fully */
static const double DCP_SHADOW_SHARE = 0.1;      /* of a load that a longer one outside the node hides; chosen */
enum { DCP_CORNER_SQUARINGS = 2 };               /* how sharply the longer of two times takes over; by trial */

/* ---- Moves: odds are from 0 to 1, and were chosen by trial unless they say otherwise ---- */
static const double DCP_ODDS_BY_WORK = 0.15;               /* the giving group is chosen by its work, and not any load */
static const double DCP_ODDS_TO_NEIGHBOUR = 0.77;          /* the taker has the next piece */
static const double DCP_ODDS_TO_READER = 0.18;             /* or some other piece of the sequence */
static const double DCP_ODDS_WHOLE_SEQUENCE = 0.9;         /* a sequence in one piece moves whole */
static const double DCP_ODDS_WHOLE_PIECE = 0.5;            /* any other piece does */
static const double DCP_ODDS_TO_CORNER = 0.22;             /* a new cut is at a corner of the mask */
static const double DCP_ODDS_EXCHANGE = 0.59;              /* the taker gives tokens back */
static const double DCP_ODDS_ANOTHER_RETURN = 0.57;        /* from one more piece */
static const double DCP_ODDS_WHOLE_RETURN = 0.81;          /* a piece goes back whole although it is too long */
static const double DCP_ODDS_EVEN_EXCHANGE = 0.3;          /* a whole piece is cut to match what comes back */
static const double DCP_ODDS_PASS_ON = 0.079;              /* the taker passes tokens on */
static const double DCP_ODDS_CYCLE = 0.54;                 /* and a third group closes the cycle */
static const double DCP_ODDS_WORK_ONLY = 0.0065;           /* the tokens stay */
static const double DCP_ODDS_BACK_TO_OWNER = 0.3;          /* and their work returns to them; chosen */
static const double DCP_ODDS_SPREAD = 0.035;               /* an end of a sequence is shared by all its workers */
static const double DCP_ODDS_HEAD_SPLIT = 0.0044;          /* a sequence is split by heads afresh */
enum { DCP_AMOUNT_OCTAVES = 4 };                           /* halvings of a piece over which amounts range */
enum { DCP_RETURN_TRIES = 3 };                             /* for a piece that borders on the giver; chosen */
enum { DCP_GROUPS_PER_TRY = 16, DCP_MAX_GROUP_TRIES = 8 }; /* for a busy giver; chosen */
static const double DCP_MAX_SCALE = 4.8;                   /* times; of a move that is turned round */
static const double DCP_SCALE_GAIN = 1.3;                  /* temperatures that a rescaled move must promise */

/* ---- Inside a node ---- */
static const double DCP_INSIDE_AIM = 0.97;      /* share of the busiest node's compute that is enough; by trial */
static const double DCP_JOB_SLACK = 0.004;      /* share of the mean work that is not worth a cut; chosen */
static const double DCP_JOB_SLACK_LAUNCHES = 2; /* and launches besides; by trial */

/* ---- Routing ---- */
static const double DCP_ROUTING_BUDGET[] = {0, 2000, 200000}; /* transfers priced to try other rounds; budget */
static const double DCP_ROUNDS_STEP = 1.4;           /* factor between tries; budget */
static const double DCP_MAX_ROUNDS_FOR_TIME = 24;    /* in the first try; chosen: 4% stays exposed */
static const double DCP_SCRATCH_PER_ROUND = 22;      /* workspace over one round's fetches; by trial */
enum { DCP_ROUTES_FOR_TWO_ORDERS = 5000 };           /* most for which two orders of local work are priced; budget */
enum { DCP_ROUNDS_TRIED = 16 };                      /* for each part of a channel; budget */
enum { DCP_PART_BUDGET = 2048 };                     /* parts in a round, over all channels; budget */
enum { DCP_MIN_PARTS = 2, DCP_MAX_PARTS = 6 };       /* on one link in a round; chosen */
static const double DCP_PART_SLACK = 0.125;          /* share of a part that is not worth a cut; chosen */
static const double DCP_MIN_PART_EDGES = 8;          /* rows of a part, in edge_pairs; chosen: edges cost an eighth */
static const double DCP_MIN_PART_LATENCY = 0.125;    /* a part's time on its link, in latencies; chosen */
static const double DCP_MIN_PART_SCRATCH = 1.0 / 64; /* share of the bound past which those two give way; chosen */
static const double DCP_GATEWAY_SHARE = 0.75;        /* of the best reader's rows, that a gateway reads; chosen */
static const double DCP_RELAY_PARTS = 2;             /* rounds' worth of one gateway's link per relay; chosen */
static const double DCP_URGENT_SPREAD = 1.5;         /* rounds that urgent rows get, over those they need; chosen */
static const double DCP_MIN_ROUND_GAIN = 0.1;        /* share that rounds hide even with no overlap; chosen */
enum { DCP_ROUND_LAUNCHES = 4 };                     /* in a round: reduce, copy, launch and attention */

/* ---- The partitioner of "hypergraph": bench/partitioner.py holds these against Mt-KaHyPar ---- */
enum { DCP_COARSEST_VERTICES = 48 };           /* at which coarsening stops; chosen */
enum { DCP_MAX_LEVELS = 40 };                  /* of coarsening; budget */
static const double DCP_MIN_COARSENING = 0.93; /* share of the vertices left, above which it stops; chosen */
enum { DCP_RATED_NEIGHBOURS = 12 };            /* on each side of a vertex, in a net that has more; budget */
static const double DCP_RATING_DECAY = 0.01;   /* share of a rating lost per place in the net; chosen */
enum { DCP_FIRST_SPLITS = 6 };                 /* tried on the coarsest graph; budget */
enum { DCP_BISECTION_TRIES = 3 };              /* of each bisection; budget */
enum { DCP_FEW_PARTS = 8 };                    /* below which whole partitions are tried again too; budget */
enum { DCP_PAIR_ROUNDS = 2 };                  /* of splitting pairs of parts afresh; budget */
enum { DCP_PAIRS_PER_PART = 2 };               /* in such a round; budget */
enum { DCP_MAX_SPANNED = 64 };                 /* parts of one net that count for those pairs; budget */
enum { DCP_REFINING_PASSES = 8 };              /* at most, on each level; budget */
enum { DCP_PATIENCE = 40 };                    /* moves without a gain that end a pass; budget */

/* clang-format on */

#endif
