/* The state that repeats after a cycle, by Anderson's acceleration, from that of the default parameters. */

#define MOST_CYCLES 400
#define REMEMBERED 24
/* It is found when a cycle changes it by this share; if rounding or an iteration keeps it from that, by the second. */
#define REPEATS 1e-11
#define NEARLY_REPEATS 1e-7
/* Nearly dependent differences can throw it far off. At so many times its least error, it starts again from there. */
#define ASTRAY 100

static double inner(const double *a, const double *b, size_t count) {
  double total = 0;
  for (size_t at = 0; at < count; ++at) total += a[at] * b[at];
  return total;
}

static void subtract(double *from, double factor, const double *other, size_t count) {
  for (size_t at = 0; at < count; ++at) from[at] -= factor * other[at];
}

/* `given` holds the states at the cycle's start and one step before; `after` gets those at its end. */
static int run_cycle(Run *run, Workspace *space, double *rows, double *after) {
  const size_t stride = space->layout->stride;
  int64_t status = restart(run, space, run->rich_records);
  for (int done = 0; done < STEPS && !status; done += STEPS_BEHIND) {
    const int count = STEPS - done < STEPS_BEHIND ? STEPS - done : STEPS_BEHIND;
    status = run->kernel->advance(space->fields, run->rich_records, rows + done * ROW, count) % STATUSES;
  }
  memcpy(after, space->block, 2 * stride * sizeof(double));
  return (int)status;
}

static int find_periodic_state(Run *run, Workspace *space, double *rows, double *memory) {
  const size_t size = 2 * space->layout->stride, bytes = size * sizeof(double);
  double *given = space->block + space->layout->given + 8, least = INFINITY;
  /* Each pair is a cycle's result and its change. Those of `past` are differences, with orthonormal changes. */
  double *now = memory, *before = now + 2 * size, *best = before + 2 * size, *past = best + size;
  int remembered = 0, idle = 0;
  memset(space->block, 0, space->layout->history * sizeof(double));
  given[-8] = 1;
  memcpy(given, space->layout->first_cycle, bytes);
  for (int cycle = 0; cycle < MOST_CYCLES && least > REPEATS && (least > NEARLY_REPEATS || idle < 6); ++cycle) {
    double *newest = past + remembered * 2 * size, error, length;
    if (run_cycle(run, space, rows, now)) {
      if (!cycle) return NO_CYCLE;
      memcpy(given, before, bytes);
      remembered = 0;
      continue;
    }
    memcpy(now + size, now, bytes);
    subtract(now + size, 1, given, size);
    error = sqrt(inner(now + size, now + size, size) / fmax(inner(now, now, size), DBL_MIN));
    idle = error < 0.7 * least ? 0 : idle + 1;
    if (error > ASTRAY * least && remembered) {
      memcpy(given, best, bytes);
      remembered = 0;
      continue;
    }
    if (error < least) least = error, memcpy(best, now, bytes);
    memcpy(newest, now, 2 * bytes);
    subtract(newest, 1, before, 2 * size);
    for (double *other = past; other < newest; other += 2 * size)
      subtract(newest, inner(newest + size, other + size, size), other, 2 * size);
    length = sqrt(inner(newest + size, newest + size, size));
    for (size_t at = 0; at < 2 * size && length > 0; ++at) newest[at] /= length;
    remembered += cycle && length > 0;
    memcpy(before, now, 2 * bytes);
    memcpy(given, now, bytes);
    for (double *other = past; other < past + remembered * 2 * size; other += 2 * size)
      subtract(given, inner(now + size, other + size, size), other, size);
    remembered %= REMEMBERED;
  }
  memcpy(given, best, bytes);
  return least <= NEARLY_REPEATS ? 0 : NO_CYCLE;
}

/* With the inputs held. The signals go round twice, so that the first step has a step before it. */
static int find_periodic_states(Run *run) {
  Kept *kept = &run->kept;
  double *rows = calloc((size_t)STEPS * ROW + (2 * REMEMBERED + 5) * 2 * RICH.stride, sizeof(double));
  int status;
  if (!rows) return NO_MEMORY;
  kept->last_dt = (kept->end - kept->start) / STEPS;
  kept->smooth_time = kept->end - kept->start;
  for (int step = 0; step < 2 * STEPS; ++step) {
    double *row = rows + step % STEPS * ROW;
    row[TIME] = step % STEPS == STEPS - 1 ? kept->end : kept->start + (step % STEPS + 1) * kept->last_dt;
    row[DT] = kept->last_dt;
    row[RATIO] = SECOND_ORDER;
    fill_row(run, row, kept->inputs);
    if (step % STEPS < STEPS - 1) continue;
    run->follower.block[0] = kept->start;
    memcpy(kept->first_row + NAMED, row + NAMED, (ROW - NAMED) * sizeof(double));
  }
  status = find_periodic_state(run, &run->own, rows, rows + STEPS * ROW);
  if (!status && find_periodic_state(run, &run->rich, rows, rows + STEPS * ROW)) kept->sums[0] = NAN;
  free(rows);
  return status;
}
