/* One run of the model and of its richer one. It knows nothing of FMI. model.h has the sizes and the arrays. */

/* The richer model follows after so many steps, or when an estimate is read. */
#define STEPS_BEHIND 256
/* A step may be this share longer than the case's own before it is cut into parts. */
#define LONGER 1e-6
#define MOST_PARTS 1e9

enum { TIME, DT, RATIO, NAMED };
/* The last three are no extrapolation: the full model would take these steps as badly. */
enum Beyond { BEYOND_STEPS = PARAMETERS + INPUTS, BEYOND_U, BEYOND_TIME, BEYOND_STROKES,
              MISSED_SIGNALS, ABRUPT_MOTION, FAST_LOAD, LIMITS };

/* All that one step hands to the next, beside the two models' histories. Doubles only, so it has no padding.
   Arrays have one spare number, as C has no empty ones. */
typedef struct {
  double parameters[PARAMETERS + 1], inputs[INPUTS + 1], outputs[OUTPUTS + 1];
  /* The case's interval. The time is `count` steps of `dt` after `since`, which adds up no rounding. */
  double start, end, time, since, count, dt, last_dt;
  /* The time since the latest step of BDF-1 began, and the number of steps in a row below the trained length. */
  double smooth_time, short_steps;
  double first_row[ROW], signals[SIGNALS_KEPT + 1];
  /* The richer model's integrals of 1, u and u^2, and the squared distance from it; NaN once it broke down. */
  double sums[4], first_sums[4], gaps[OUTPUTS + 1], sizes[OUTPUTS + 1], doubt;
  /* Whether each parameter and input, and then each of the `Beyond`, has left what training covered. */
  double beyond[LIMITS];
  double u_range[2];
} Kept;

typedef struct {
  const Layout *layout;
  double *block;
  Field fields[MOST_FIELDS];
} Workspace;

typedef struct {
  Kept kept;
  const Kernel *kernel;
  Workspace own, rich, follower;
  double *records, *rich_records, *rows, *memory;
  int behind;
} Run;

static size_t in_lanes(size_t count) { return (count + 7) / 8 * 8; }

static double *take(double **from, size_t count) {
  double *taken = *from;
  *from += in_lanes(count);
  return taken;
}

static void lay_out(Workspace *space, const Layout *layout, double **memory) {
  space->layout = layout;
  space->block = take(memory, layout->length);
  for (int at = 0; at < layout->count; ++at) {
    const Slot *slot = &layout->slots[at];
    if (slot->constant) space->fields[at].array = (void *)slot->constant;
    else if (slot->in_block) space->fields[at].array = space->block + slot->number;
    else space->fields[at].number = slot->number;
  }
  if (layout->action_count) memcpy(space->block + layout->actions, layout->first_actions, 8 * layout->action_count);
}

static size_t run_doubles(void) {
  return 8 + in_lanes(OWN.length) + in_lanes(RICH.length) + in_lanes(FOLLOWER.length) + in_lanes(STEPS_BEHIND * ROW) +
         in_lanes(STEPS_BEHIND * OWN.record) + in_lanes(STEPS_BEHIND * RICH.record);
}

/* `memory` has run_doubles() zeros. */
static void run_prepare(Run *run, double *memory) {
  run->memory = memory;
  memory += (8 - (uintptr_t)memory / 8 % 8) % 8;
  run->kernel = fastest_kernel();
  lay_out(&run->own, &OWN, &memory);
  lay_out(&run->rich, &RICH, &memory);
  lay_out(&run->follower, &FOLLOWER, &memory);
  run->rows = take(&memory, STEPS_BEHIND * ROW);
  run->records = take(&memory, STEPS_BEHIND * OWN.record);
  run->rich_records = take(&memory, STEPS_BEHIND * RICH.record);
  run->kernel->prepare(run->own.fields);
  run->kernel->prepare(run->rich.fields);
}

static void set_parameters(Workspace *space, const Kept *kept) {
  memcpy(space->block + space->layout->parameters, kept->parameters, PARAMETERS * sizeof(double));
  memcpy(space->block + space->layout->parameters + PARAMETERS, CONSTANT_VALUES, CONSTANTS * sizeof(double));
}

/* Completes a row. An input has its value in `inputs` throughout the step; one that ramps reaches it at the end. */
static void fill_row(Run *run, double *row, const double *inputs) {
  double *block = run->follower.block;
  for (int at = 0; at < INPUTS; ++at) {
    double *line = block + LINES_AT + 4 * at;
    line[0] = row[DT] > 0 ? block[0] : row[TIME];
    line[1] = row[DT] > 0 ? row[TIME] : row[TIME] + 1;
    line[2] = row[DT] > 0 && RAMPS[at] ? block[LATEST_INPUT[at]] : inputs[at];
    line[3] = inputs[at];
  }
  if (!timeline_entry0(run->follower.fields, row, 1)) return;
  for (int at = 0; at < INPUTS; ++at)
    if (block[VERDICTS_AT + 2 * at] + block[VERDICTS_AT + 2 * at + 1] > 0) run->kept.beyond[PARAMETERS + at] = 1;
  for (int at = 0; at < SIGNALS; ++at)
    if (block[VERDICTS_AT + 2 * INPUTS + at] > 0 && row[TIME] >= run->kept.end) run->kept.beyond[MISSED_SIGNALS] = 1;
}

static void compare_outputs(Kept *kept, const double *own, const double *rich) {
  for (int at = 0; at < OUTPUTS; ++at) {
    kept->gaps[at] = fmax(kept->gaps[at], fabs(own[FIRST_OUTPUT + at] - rich[FIRST_OUTPUT + at]));
    kept->sizes[at] = fmax(kept->sizes[at], fabs(own[FIRST_OUTPUT + at]));
  }
}

/* Of the two models' first `count` records. */
static const double *compare(Run *run, int count) {
  run->kernel->compare(run->rich.fields, run->rich_records, count, run->records + OWN.state, OWN.record, OWN.modes,
                       OWN.width);
  for (int at = 0; at < count; ++at)
    compare_outputs(&run->kept, run->records + at * OWN.record, run->rich_records + at * RICH.record);
  return run->rich.block + RICH.sums;
}

static void catch_up(Run *run) {
  double *sums = run->kept.sums;
  if (run->behind && !isnan(sums[0])) {
    if (run->kernel->advance(run->rich.fields, run->rich_records, run->rows, run->behind)) {
      sums[0] = NAN;
    } else {
      const double *more = compare(run, run->behind);
      for (int at = 0; at < 4; ++at) sums[at] += more[at];
    }
  }
  run->behind = 0;
}

static void take_record(Run *run, const double *record) {
  Kept *kept = &run->kept;
  const int is_tiny = record[DT] > 0 && record[DT] < TINY_STEP / STEPS * (kept->end - kept->start);
  /* A step that is too short to measure a heat flow leaves it as it was. */
  for (int at = 0; at < OUTPUTS; ++at)
    if (!(is_tiny && isnan(record[FIRST_OUTPUT + at]))) kept->outputs[at] = record[FIRST_OUTPUT + at];
  memcpy(kept->u_range, run->own.block + OWN.u_range, sizeof kept->u_range);
  if (kept->u_range[0] < U_LIMITS[0] || kept->u_range[1] > U_LIMITS[1]) kept->beyond[BEYOND_U] = 1;
}

/* The kernel's own first record, for these parameters. */
static int64_t restart(Run *run, Workspace *space, double *record) {
  set_parameters(space, &run->kept);
  space->block[space->layout->usual_dt] = (run->kept.end - run->kept.start) / STEPS;
  return run->kernel->start(space->fields, record, run->kept.first_row, 0) % STATUSES;
}

#include "cycles.h"

/* From the parameters and the inputs in `kept`. It gives a status, as the steps do: zero, or an index of CAUSES. */
static int run_start(Run *run) {
  Kept *kept = &run->kept;
  double interval[2];
  int status;
  memset(&kept->start, 0, sizeof *kept - offsetof(Kept, start));
  memset(run->follower.block, 0, SIGNALS_KEPT * sizeof(double));
  set_parameters(&run->follower, kept);
  interval_entry0(INTERVAL_FIELDS(run->follower.block + FOLLOWER.parameters), interval);
  if (!(isfinite(interval[1] - interval[0]) && interval[0] < interval[1])) return NO_INTERVAL;
  kept->start = kept->time = kept->since = kept->first_row[TIME] = interval[0];
  kept->end = interval[1];
  kept->doubt = 1;
  run->behind = 0;
  for (int at = 0; at < PARAMETERS; ++at)
    kept->beyond[at] = kept->parameters[at] < RANGES[2 * at] || kept->parameters[at] > RANGES[2 * at + 1];
  fill_row(run, kept->first_row, kept->inputs);
  if (PERIODIC && (status = find_periodic_states(run))) return status;
  if ((status = (int)restart(run, &run->own, run->records))) return status;
  take_record(run, run->records);
  if (isnan(kept->sums[0]) || restart(run, &run->rich, run->rich_records)) kept->sums[0] = NAN;
  else memcpy(kept->first_sums, compare(run, 1), sizeof kept->first_sums);
  return 0;
}

static int run_step(Run *run, double dt, const double *inputs) {
  Kept *kept = &run->kept;
  const double usual = (kept->end - kept->start) / STEPS;
  double *row, *record, time;
  int64_t status;
  if (run->behind == STEPS_BEHIND) catch_up(run);
  row = run->rows + run->behind * ROW;
  record = run->records + run->behind * OWN.record;
  /* Importers get their steps' lengths from differences of times. */
  if (fabs(dt - kept->dt) > 1e-9 * dt) kept->since = kept->time, kept->count = 0, kept->dt = dt;
  dt = kept->dt;
  time = kept->since + (kept->count + 1) * dt;
  if (!(time > kept->time)) return NO_STEP;
  row[TIME] = fabs(time - kept->end) < 1e-9 * dt ? kept->end : time;
  row[DT] = dt;
  row[RATIO] = SECOND_ORDER && dt <= LARGEST_RATIO * kept->last_dt && dt <= STEADY_GROWTH * kept->smooth_time ? dt / kept->last_dt : 0;
  fill_row(run, row, inputs);
  if ((status = run->kernel->advance(run->own.fields, record, row, 1))) return (int)(status % STATUSES);
  kept->time = row[TIME], kept->last_dt = dt, kept->count += 1, run->behind += 1;
  take_record(run, record);
  kept->smooth_time = dt + (row[RATIO] > 0 ? kept->smooth_time : 0);
  kept->short_steps = dt < DT_LIMITS[0] * usual ? kept->short_steps + 1 : 0;
  kept->doubt = fmax(kept->doubt, fmin(DT_LIMITS[0] * usual / dt, kept->short_steps - FEW_SHORT_STEPS));
  kept->doubt = fmax(kept->doubt, dt / (DT_LIMITS[1] * usual));
  if (row[ABRUPTNESS] > MOST_ABRUPTNESS) kept->beyond[ABRUPT_MOTION] = 1;
  if (row[ABRUPTNESS] * row[BY_POSITIONS] > UNLEARNED_ABRUPTNESS) kept->beyond[BEYOND_STROKES] = 1;
  if (dt > LONGEST_FOR_LOADS) kept->beyond[FAST_LOAD] = 1;
  if (kept->doubt > 1 || kept->short_steps > FEW_SHORT_STEPS) kept->beyond[BEYOND_STEPS] = 1;
  kept->beyond[BEYOND_TIME] = kept->time - kept->start > FAMILIAR_INTERVALS * (kept->end - kept->start);
  return 0;
}

/* In equal steps, none longer than the case's own. An input that ramps takes them all to reach its new value. */
static int run_advance(Run *run, double length) {
  Kept *kept = &run->kept;
  const double parts = fmax(ceil(length / (kept->end - kept->start) * STEPS - LONGER), 1);
  double from[INPUTS + 1] = {0}, inputs[INPUTS + 1] = {0};
  int status = parts <= MOST_PARTS ? 0 : NO_STEP;
  for (int at = 0; at < INPUTS; ++at) from[at] = run->follower.block[LATEST_INPUT[at]];
  for (double left = parts - 1; left >= 0 && !status; left -= 1) {
    for (int at = 0; at < INPUTS; ++at)
      inputs[at] = kept->inputs[at] + (RAMPS[at] ? (from[at] - kept->inputs[at]) * left / parts : 0);
    status = run_step(run, length / parts, inputs);
  }
  return status;
}

/* The field's estimate, and then each output's. Gives whether any is above its tolerance. */
static int run_estimates(Run *run, double *estimates) {
  const Kept *kept = &run->kept;
  const double *sums;
  double spread, norm, divisor, lenient;
  int too_large = 0, known;
  catch_up(run);
  sums = kept->sums[0] == 0 ? kept->first_sums : kept->sums;
  known = isfinite(sums[0] + sums[1] + sums[2] + sums[3]);
  spread = sqrt(fmax(sums[2] - sums[1] * sums[1] / sums[0], 0));
  norm = hypot(spread, sums[1] / sqrt(sums[0]));
  divisor = norm > 0 ? fmax(spread, SMALLEST_SPREAD * norm) : 1;
  lenient = fmax(divisor, RESTING_SPREAD * sqrt(sums[0])) / divisor;
  for (int at = 0; at <= OUTPUTS; ++at) {
    const double *own = CALIBRATIONS + 4 * at; /* factor, floor, floor for each unit of size, tolerance */
    const double gap = at ? kept->gaps[at - 1] : sqrt(fmax(sums[3], 0)) / divisor;
    const double size = at ? kept->sizes[at - 1] : norm / divisor;
    estimates[at] = known ? kept->doubt * hypot(hypot(own[0] * gap, own[1]), own[2] * size) : INFINITY;
    /* The field's tolerance is for a whole run. */
    too_large |= !known || (at ? estimates[at] > own[3] : kept->time >= kept->end && estimates[at] > lenient * own[3]);
  }
  return too_large;
}

static size_t run_state_doubles(void) { return sizeof(Kept) / sizeof(double) + OWN.history + RICH.history; }

static void run_save(Run *run, double *state) {
  catch_up(run);
  memcpy(run->kept.signals, run->follower.block, SIGNALS_KEPT * sizeof(double));
  memcpy(state, &run->kept, sizeof(Kept));
  state += sizeof(Kept) / sizeof(double);
  memcpy(state, run->own.block, OWN.history * sizeof(double));
  memcpy(state + OWN.history, run->rich.block, RICH.history * sizeof(double));
}

static void run_restore(Run *run, const double *state, int has_started) {
  Kept *kept = &run->kept;
  memcpy(kept, state, sizeof(Kept));
  state += sizeof(Kept) / sizeof(double);
  run->behind = 0;
  if (!has_started) return;
  /* What follows from the parameters alone is worked out again. */
  set_parameters(&run->follower, kept);
  restart(run, &run->own, run->records);
  restart(run, &run->rich, run->rich_records);
  memcpy(run->follower.block, kept->signals, SIGNALS_KEPT * sizeof(double));
  memcpy(run->own.block + OWN.u_range, kept->u_range, sizeof kept->u_range);
  memcpy(run->own.block, state, OWN.history * sizeof(double));
  memcpy(run->rich.block, state + OWN.history, RICH.history * sizeof(double));
}
