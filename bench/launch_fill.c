/* How well the CUDA back end's launches of attention fill an H100, by the back end's own model of an item's
 * cost. It needs no GPU. usage: launch_fill DEVICES HEADS KV_HEADS MASK LENGTH...
 *
 * For each kernel it prints the time of all devices' launches: with their work spread evenly; and then with
 * whole items and with pieces, first if a thread block gains nothing from being alone on a multiprocessor,
 * and then if it runs twice as fast there. The truth lies between. Last come the host's seconds to list the
 * work. */
#include "backend/cuda/work.h"
#include "core/clock.h"
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

enum { MULTIPROCESSORS = 132, SLOTS = 2 * MULTIPROCESSORS };

static dcp_error error = {"out of memory"};

static void require(dcp_status status) {
  if (status == DCP_OK) return;
  fprintf(stderr, "%s\n", error.message);
  exit(1);
}

/* Slots s and s + MULTIPROCESSORS share a multiprocessor. */
static double speed(const double left[SLOTS], int slot, double lone_speed) {
  return left[(slot + MULTIPROCESSORS) % SLOTS] > 0 ? 1 : lone_speed;
}

static double launch_time(const dcp_cuda_work *w, const dcp_cuda_grid *grid, double lone_speed) {
  const dcp_cuda_item *next = w->items.items + grid->first_item, *const end = next + grid->items;
  double left[SLOTS] = {0}, speeds[SLOTS], time = 0;
  for (;;) {
    double step = INFINITY;
    for (int s = 0; s < SLOTS; s++)
      if (left[s] <= 0 && next < end) left[s] = (double)dcp_cuda_item_cost(w, next++);
    for (int s = 0; s < SLOTS; s++) {
      speeds[s] = speed(left, s, lone_speed);
      if (left[s] > 0) step = fmin(step, left[s] / speeds[s]);
    }
    if (step == INFINITY) return time;
    for (int s = 0; s < SLOTS; s++) left[s] -= step * speeds[s];
    time += step;
  }
}

static int64_t partial_sums(const dcp_cuda_work *w, const dcp_cuda_grid *grid) {
  int64_t count = 0;
  for (int64_t i = 0; i < grid->items; i++)
    count += w->items.items[grid->first_item + i].entry >= w->program->block_count;
  return count;
}

/* With one slot, nothing is split. */
static void add_times(dcp_cuda_work w, bool split, double times[6]) {
  dcp_arena arena = {0};
  w.arena = &arena;
  w.slots = split ? SLOTS : 1;
  const double start = dcp_now();
  require(dcp_cuda_list_work(&w));
  if (split) times[5] += dcp_now() - start;
  DCP_EACH (grid, w.grids) {
    if (grid->opcode != DCP_OP_ATTENTION) continue;
    for (int64_t i = 0; i < grid->items && !split; i++)
      times[0] += (double)dcp_cuda_item_cost(&w, &w.items.items[grid->first_item + i]) / SLOTS;
    for (int lone = 0; lone < 2; lone++)
      times[1 + 2 * lone + split] +=
          launch_time(&w, grid, 1 + lone) + (double)dcp_cuda_merge_cost(partial_sums(&w, grid), SLOTS);
  }
  dcp_arena_clear(&arena);
}

int main(int argc, char **argv) {
  dcp_batch *batch;
  dcp_plan *plan;
  dcp_cluster cluster;
  if (argc < 6) return fputs("usage: launch_fill DEVICES HEADS KV_HEADS MASK LENGTH...\n", stderr), 2;
  const dcp_operator op = {sizeof op, atoi(argv[2]), atoi(argv[3]), 128, 128, DCP_BF16};
  dcp_cluster_init(&cluster, sizeof cluster);
  require(dcp_cluster_preset(&cluster, "h100", &error));
  cluster.devices = atoi(argv[1]);
  cluster.devices_per_node = (int32_t)dcp_min(cluster.devices, 8);
  require(dcp_batch_create(&batch, &error));
  for (int i = 5; i < argc; i++) require(dcp_batch_add(batch, atoll(argv[i]), argv[4], &error));
  require(dcp_plan_create(batch, &op, &cluster, NULL, &plan, &error));
  const dcp_cuda_kernel kernels[] = {dcp_cuda_forward_kernel(&op), dcp_cuda_backward_kernel(&op),
                                     dcp_cuda_fused_kernel(&op)};
  for (int k = 0; k < DCP_COUNT(kernels); k++) {
    const dcp_pass pass = k == 0 ? DCP_FORWARD : DCP_BACKWARD;
    double times[6] = {0};
    for (int32_t i = 0; i < 2 * cluster.devices; i++)
      add_times((dcp_cuda_work){NULL, &op, dcp_plan_program(plan, i / 2, pass), pass, kernels[k]}, i % 2,
                times);
    for (int i = 0; i < 6; i++) printf(i < 5 ? "%g " : "%g\n", times[i]);
  }
  dcp_plan_release(plan);
  dcp_batch_destroy(batch);
  return 0;
}
