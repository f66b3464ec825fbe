#include "planner/search/jobs.h"

#include "core/sort.h"

static double work_of(const dcp_jobs *all, const dcp_job *j, int64_t start) {
  const dcp_problem *p = all->sketches->problem;
  return dcp_sketch_work(p, &all->sketches->of[0][j->sequence], DCP_KEYS, start, j->end) * j->heads /
         p->op.heads;
}

dcp_status dcp_jobs_add(dcp_jobs *all, dcp_job job) {
  if (job.heads == 0 || job.start == job.end) return DCP_OK;
  if (job.member != DCP_FLOATING) all->load[job.member] += work_of(all, &job, job.start);
  return DCP_PUSH(all->arena, all->list, job);
}

/* Splits off a job's last rows, with at most `work`. */
static dcp_job split(const dcp_jobs *all, dcp_job *j, double work) {
  int64_t low = j->start, high = j->end;
  while (low < high) {
    const int64_t middle = (low + high) / 2;
    if (work_of(all, j, middle) > work)
      low = middle + 1;
    else
      high = middle;
  }
  dcp_job rest = *j;
  rest.start = j->end = (int32_t)low;
  return rest;
}

/* Less than this is not worth a tile and a message of its own. */
static double slack_at(const dcp_jobs *all, double level) {
  const dcp_problem *p = all->sketches->problem;
  return 0.004 * level +
         2 * p->cluster.launch_seconds / (p->op.heads * (p->pair_seconds[0] + p->pair_seconds[1]));
}

static double load_of(const dcp_jobs *all, const double *besides, int32_t member) {
  return all->load[member] + (besides ? besides[member] : 0);
}

static double mean_load(const dcp_jobs *all, const double *besides) {
  double sum = 0;
  DCP_EACH (j, all->list) sum += j->member == DCP_FLOATING ? work_of(all, j, j->start) : 0;
  for (int32_t m = 0; m < all->size; m++) sum += load_of(all, besides, m);
  return sum / all->size;
}

dcp_status dcp_jobs_pour(dcp_jobs *all, const double *besides) {
  const double level = mean_load(all, besides), slack = slack_at(all, level);
  for (int64_t i = 0; i < all->list.count; i++)
    while (all->list.items[i].member == DCP_FLOATING) {
      dcp_job *j = &all->list.items[i];
      int32_t idlest = 0;
      for (int32_t m = 1; m < all->size; m++)
        idlest = load_of(all, besides, m) < load_of(all, besides, idlest) ? m : idlest;
      const double room = level - load_of(all, besides, idlest);
      dcp_job taken =
          work_of(all, j, j->start) > room + slack && room > slack ? split(all, j, room) : (dcp_job){0};
      taken.member = idlest;
      if (taken.start < taken.end) {
        DCP_TRY(dcp_jobs_add(all, taken));
      } else {
        j->member = idlest;
        all->load[idlest] += work_of(all, j, j->start);
      }
    }
  return DCP_OK;
}

static dcp_job *densest(const dcp_jobs *all, int32_t member) {
  const dcp_problem *p = all->sketches->problem;
  const double row_seconds = p->intra_byte_seconds * dcp_round_trip_bytes(p, DCP_QUERIES);
  double most = row_seconds / (p->pair_seconds[0] + p->pair_seconds[1]) / p->op.heads;
  dcp_job *best = NULL;
  DCP_EACH (j, all->list) {
    if (j->member != member || j->start == j->end) continue;
    const double density = work_of(all, j, j->start) / (j->end - j->start) / j->heads;
    if (density > most) best = j, most = density;
  }
  return best;
}

dcp_status dcp_jobs_relieve(dcp_jobs *all, double enough) {
  const double level = dcp_fmax(mean_load(all, NULL), enough), slack = slack_at(all, level);
  for (int32_t m = 0; m < all->size; m++)
    for (dcp_job *j; all->load[m] > level + 2 * slack && (j = densest(all, m));) {
      const double before = work_of(all, j, j->start);
      dcp_job rest = split(all, j, all->load[m] - level);
      if (rest.start == rest.end) break;
      all->load[m] += work_of(all, j, j->start) - before;
      rest.member = DCP_FLOATING;
      DCP_TRY(dcp_jobs_add(all, rest));
    }
  return DCP_OK;
}

static dcp_status place_job(const dcp_jobs *all, const dcp_job *j, dcp_placement *out) {
  const dcp_sketch *sketch = &all->sketches->of[0][j->sequence];
  const int64_t length = dcp_batch_length(all->sketches->problem->batch, j->sequence);
  dcp_placed_tile tile = {j->start,    dcp_min(j->end, sketch->wide_start),
                          0,           length,
                          j->sequence, all->devices[j->member],
                          j->head,     j->head + j->heads};
  DCP_TRY(dcp_place_tile(out, tile));
  tile.q0 = dcp_max(j->start, sketch->wide_end);
  tile.q1 = j->end;
  return dcp_place_tile(out, tile);
}

static uint64_t job_order(const void *item) {
  const dcp_job *j = item;
  return (uint64_t)j->sequence << 40 | (uint64_t)j->head << 27 | (uint64_t)j->start;
}

/* Neighbouring jobs of one member become one tile. */
dcp_status dcp_jobs_place(dcp_jobs *all, dcp_placement *placement) {
  DCP_TRY(dcp_sort_by(all->list.items, all->list.count, sizeof(dcp_job), job_order));
  DCP_EACH (j, all->list) {
    if (j + 1 < all->list.items + all->list.count && j[1].sequence == j->sequence && j[1].head == j->head &&
        j[1].start == j->end && j[1].member == j->member)
      j[1].start = j->start;
    else
      DCP_TRY(place_job(all, j, placement));
  }
  return DCP_OK;
}
