#include "planner/search/jobs.h"

#include "core/sort.h"
#include "planner/tuning.h"
#include <assert.h>

static double job_work(const dcp_jobs *all, const dcp_job *j, int64_t start) {
  const dcp_problem *p = all->summaries->problem;
  return dcp_summary_work(p, &all->summaries->of[0][j->sequence], DCP_KEYS, start, j->end) * j->heads /
         p->op.heads;
}

dcp_status dcp_jobs_add(dcp_jobs *all, dcp_job job) {
  if (job.heads == 0 || job.start == job.end) return DCP_OK;
  if (job.member != DCP_UNASSIGNED) all->work[job.member] += job_work(all, &job, job.start);
  return DCP_PUSH(all->arena, all->list, job);
}

/* Splits off a job's last rows, with at max_density `work`. */
static dcp_job split(const dcp_jobs *all, dcp_job *j, double work) {
  int64_t low = j->start, high = j->end;
  while (low < high) {
    const int64_t middle = (low + high) / 2;
    if (job_work(all, j, middle) > work)
      low = middle + 1;
    else
      high = middle;
  }
  dcp_job rest = *j;
  rest.start = j->end = (int32_t)low;
  return rest;
}

/* Less than this is not worth a tile and a message of its own. */
static double slack_at(const dcp_jobs *all, double mean) {
  const dcp_problem *p = all->summaries->problem;
  return DCP_JOB_SLACK * mean +
         DCP_JOB_SLACK_LAUNCHES * p->cluster.launch_seconds / (p->op.heads * dcp_pair_seconds(p));
}

static double member_work(const dcp_jobs *all, const double *besides, int32_t member) {
  return all->work[member] + (besides ? besides[member] : 0);
}

static double mean_work(const dcp_jobs *all, const double *besides) {
  double sum = 0;
  DCP_EACH (j, all->list) sum += j->member == DCP_UNASSIGNED ? job_work(all, j, j->start) : 0;
  for (int32_t m = 0; m < all->size; m++) sum += member_work(all, besides, m);
  return sum / all->size;
}

dcp_status dcp_jobs_assign(dcp_jobs *all, const double *besides) {
  const double mean = mean_work(all, besides), slack = slack_at(all, mean);
  for (int64_t i = 0; i < all->list.count; i++)
    while (all->list.items[i].member == DCP_UNASSIGNED) {
      dcp_job *j = &all->list.items[i];
      int32_t idlest = 0;
      for (int32_t m = 1; m < all->size; m++)
        idlest = member_work(all, besides, m) < member_work(all, besides, idlest) ? m : idlest;
      const double room = mean - member_work(all, besides, idlest);
      dcp_job taken =
          job_work(all, j, j->start) > room + slack && room > slack ? split(all, j, room) : (dcp_job){0};
      taken.member = idlest;
      if (taken.start < taken.end) {
        DCP_TRY(dcp_jobs_add(all, taken));
      } else {
        j->member = idlest;
        all->work[idlest] += job_work(all, j, j->start);
      }
    }
  return DCP_OK;
}

static dcp_job *densest(const dcp_jobs *all, int32_t member) {
  const dcp_problem *p = all->summaries->problem;
  const double row_seconds = p->intra_byte_seconds * dcp_round_trip_bytes(p, DCP_QUERIES);
  double max_density = row_seconds / dcp_pair_seconds(p) / p->op.heads;
  dcp_job *best = NULL;
  DCP_EACH (j, all->list) {
    if (j->member != member || j->start == j->end) continue;
    const double density = job_work(all, j, j->start) / (j->end - j->start) / j->heads;
    if (density > max_density) best = j, max_density = density;
  }
  return best;
}

dcp_status dcp_jobs_offload(dcp_jobs *all, double enough) {
  const double mean = dcp_fmax(mean_work(all, NULL), enough), slack = slack_at(all, mean);
  for (int32_t m = 0; m < all->size; m++)
    for (dcp_job *j; all->work[m] > mean + 2 * slack && (j = densest(all, m));) {
      const double before = job_work(all, j, j->start);
      dcp_job rest = split(all, j, all->work[m] - mean);
      if (rest.start == rest.end) break;
      all->work[m] += job_work(all, j, j->start) - before;
      rest.member = DCP_UNASSIGNED;
      DCP_TRY(dcp_jobs_add(all, rest));
    }
  return DCP_OK;
}

static dcp_status place_job(const dcp_jobs *all, const dcp_job *j, dcp_placement *out) {
  assert(j->member != DCP_UNASSIGNED);
  const dcp_summary *summary = &all->summaries->of[0][j->sequence];
  const int64_t length = dcp_batch_length(all->summaries->problem->batch, j->sequence);
  dcp_placed_tile tile = {j->start,    dcp_min(j->end, summary->wide_start),
                          0,           length,
                          j->sequence, all->devices[j->member],
                          j->head,     j->head + j->heads};
  DCP_TRY(dcp_place_tile(out, tile));
  tile.q0 = dcp_max(j->start, summary->wide_end);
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
