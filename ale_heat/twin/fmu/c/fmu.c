/* A reduced model of ale-heat as an FMI 2.0 co-simulation FMU. Compile this file alone, with the FMI headers.

   Value references count through the parameters, the inputs, the outputs, the field's estimate, each output's
   estimate, the Boolean `extrapolated`, and last the time. Messages name a variable as #r<reference>#.

   The functions' names start with the model's identifier, as FMI asks of sources. For a shared library, define
   FMI2_OVERRIDE_FUNCTION_PREFIX. */

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "identity.h"
#include "fmi2Functions.h"

#include "programs.h"

/* Where a field of a program's directory points, or else the number that it holds. */
typedef struct {
  const void *constant;
  int in_block;
  int64_t number;
} Slot;

/* A block of working memory starts with its `history`. From `parameters` on, these are places in it. */
typedef struct {
  const Slot *slots;
  int count;
  size_t length, history, record, state, modes, width, stride, action_count;
  size_t parameters, usual_dt, u_range, sums, given, actions;
  const double *first_actions, *first_cycle;
} Layout;

#include "model.h"
#include "run.h"

enum { FIRST_RESULT = PARAMETERS + INPUTS, FIRST_ESTIMATE = FIRST_RESULT + OUTPUTS, EXTRAPOLATED = FIRST_ESTIMATE + 1 + OUTPUTS, CLOCK };
enum Mode { INSTANTIATED, INITIALISING, STEPPING, TERMINATED, FAILED };

/* Doubles only, as `Kept`. Times are the importer's. */
typedef struct {
  double mode, has_started, now, stop, said_estimate, said[LIMITS];
} Progress;

typedef struct {
  Run run;
  Progress progress;
  fmi2CallbackFunctions callbacks;
  char name[];
} Instance;

/* As it is serialised. */
typedef struct {
  char guid[sizeof GUID];
  uint64_t check;
  Progress progress;
  double run[];
} State;

/* A warning is only logged: some importers end the simulation at any status but fmi2OK. */
static fmi2Status say(Instance *self, fmi2Status status, const char *text) {
  const char *category = status == fmi2Warning ? "logStatusWarning" : "logStatusError";
  if (self->callbacks.logger) self->callbacks.logger(self->callbacks.componentEnvironment, self->name, status, category, text);
  return status == fmi2Warning ? fmi2OK : status;
}

static fmi2Status say_of(Instance *self, fmi2Status status, const char *format, unsigned reference) {
  char text[256];
  snprintf(text, sizeof text, format, reference);
  return say(self, status, text);
}

static fmi2Status fail(Instance *self, int cause) {
  char text[400];
  snprintf(text, sizeof text, "The reduced model failed after t = %g: %s.", self->progress.now, CAUSES[cause]);
  self->progress.mode = FAILED;
  return say(self, fmi2Error, text);
}

/* Each thing that training did not cover is said once. */
static void warn_of_limits(Instance *self) {
  static const char *const OTHERS[] = {
      "The steps are shorter than any that training vouches for; the result and its error estimate may be poor.",
      "u has left the range that training saw; the result and its error estimate may be poor.",
      "The case's data or motion has left what it did until training ended; the result may be poor.",
      "The mesh has moved abruptly, and this model is from a release that did not see that. Train it again.",
      "The steps are too long to follow the case's own data. Use shorter ones.",
      "The mesh may have moved too far for one step, and the result may be poor. Use shorter steps.",
      "A load may travel further than its own width in a step, and the result may be poor. Use shorter steps."};
  for (int at = 0; at < LIMITS; ++at) {
    if (!(self->run.kept.beyond[at] > self->progress.said[at])) continue;
    self->progress.said[at] = 1;
    if (at >= BEYOND_STEPS) say(self, fmi2Warning, OTHERS[at - BEYOND_STEPS]);
    else say_of(self, fmi2Warning, "#r%u# is beyond its trained limits; the result and its error estimate may be poor.", (unsigned)at);
  }
}

static void estimate(Instance *self, double *estimates) {
  if (!run_estimates(&self->run, estimates) || self->progress.said_estimate) return;
  self->progress.said_estimate = 1;
  say(self, fmi2Warning, "An estimated error is above its tolerance. Mind the estimates, or train with a smaller tolerance.");
}

/* While it initialises, a result is worked out when it is read. */
static fmi2Status start_if_due(Instance *self) {
  int cause;
  if (self->progress.mode == FAILED) return say(self, fmi2Error, "The instance has failed. Reset it, or set an earlier state.");
  if (self->progress.has_started) return fmi2OK;
  if ((cause = run_start(&self->run))) return fail(self, cause);
  self->progress.has_started = 1;
  return fmi2OK;
}

static fmi2Status refuse(fmi2Component component, const char *text) {
  return component ? say(component, fmi2Error, text) : fmi2Error;
}

static fmi2Status none_of(fmi2Component component, size_t count) {
  return count ? refuse(component, "There is no such variable to get or to set.") : fmi2OK;
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2SetDebugLogging(fmi2Component component, fmi2Boolean on, size_t count, const fmi2String categories[]) {
  (void)on, (void)count, (void)categories;
  return component ? fmi2OK : fmi2Error;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging) {
  Instance *self = name ? calloc(1, sizeof *self + strlen(name) + 1) : NULL;
  double *memory = NULL;
  (void)resources, (void)visible, (void)logging;
  if (!self) return NULL;
  memcpy(self->name, name, strlen(name));
  if (callbacks) memcpy((void *)&self->callbacks, callbacks, sizeof *callbacks);
  if (type != fmi2CoSimulation) say(self, fmi2Error, "This FMU is for co-simulation only.");
  else if (!guid || strcmp(guid, GUID)) say(self, fmi2Error, "The model description is not that of this binary.");
  else if (!(memory = calloc(run_doubles(), sizeof(double)))) say(self, fmi2Error, "There is not enough memory.");
  if (!memory) {
    free(self);
    return NULL;
  }
  run_prepare(&self->run, memory);
  fmi2Reset(self);
  return self;
}

void fmi2FreeInstance(fmi2Component component) {
  if (component) free(((Instance *)component)->run.memory);
  free(component);
}

fmi2Status fmi2Reset(fmi2Component component) {
  Instance *self = component;
  if (!self) return fmi2Error;
  memset(&self->progress, 0, sizeof self->progress);
  memcpy(self->run.kept.parameters, DEFAULTS, PARAMETERS * sizeof(double));
  memcpy(self->run.kept.inputs, DEFAULTS + PARAMETERS, INPUTS * sizeof(double));
  self->run.behind = 0;
  self->progress.now = DEFAULT_START * SECONDS_PER_UNIT;
  self->progress.stop = INFINITY;
  return fmi2OK;
}

fmi2Status fmi2SetupExperiment(fmi2Component component, fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real start,
                               fmi2Boolean has_stop, fmi2Real stop) {
  Instance *self = component;
  (void)has_tolerance, (void)tolerance;
  if (!self || self->progress.mode != INSTANTIATED) return refuse(self, "The experiment is set up before initialisation.");
  self->progress.now = start;
  self->progress.stop = has_stop ? stop : INFINITY;
  return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component component) {
  Instance *self = component;
  if (!self || self->progress.mode != INSTANTIATED) return refuse(self, "It was initialised already. Reset it first.");
  self->progress.mode = INITIALISING;
  return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component component) {
  Instance *self = component;
  if (!self || self->progress.mode != INITIALISING) return refuse(self, "It is not being initialised.");
  if (start_if_due(self) != fmi2OK) return fmi2Error;
  self->progress.mode = STEPPING;
  if (MISSED_IN_TRAINING) say(self, fmi2Warning, "This model missed its tolerance in training. Mind its estimates.");
  warn_of_limits(self);
  return fmi2OK;
}

fmi2Status fmi2Terminate(fmi2Component component) {
  Instance *self = component;
  double estimates[1 + OUTPUTS];
  if (!self) return fmi2Error;
  if (self->progress.mode != STEPPING) return fmi2OK;
  self->progress.mode = TERMINATED;
  estimate(self, estimates);
  return fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component component, fmi2Real time, fmi2Real length, fmi2Boolean no_return) {
  Instance *self = component;
  double slack;
  int cause;
  (void)no_return;
  if (!self || self->progress.mode != STEPPING) return refuse(self, "It can step only after initialisation, and until it fails or ends.");
  if (!(length >= 0 && isfinite(length))) return refuse(self, "A step's length must be finite, and not negative.");
  /* Importers add up their times, and some in single precision. */
  slack = 1e-3 * fmax(length, self->run.kept.dt * SECONDS_PER_UNIT) + 1e-7 * fabs(time);
  if (time + length > self->progress.stop + slack) return refuse(self, "The step ends after the stop time of the experiment.");
  if (!(fabs(time - self->progress.now) <= slack))
    return refuse(self, "A step must start where the last one ended. To go back, set an earlier state.");
  /* What rounding leaves of an importer's last step is none. */
  if (length / SECONDS_PER_UNIT > 4 * DBL_EPSILON * fmax(fabs(self->run.kept.time), fabs(time) / SECONDS_PER_UNIT))
    if ((cause = run_advance(&self->run, length / SECONDS_PER_UNIT))) return fail(self, cause);
  self->progress.now = time + length;
  warn_of_limits(self);
  return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component component, const fmi2ValueReference references[], size_t count, fmi2Real values[]) {
  Instance *self = component;
  double estimates[1 + OUTPUTS] = {0};
  int has_estimates = 0;
  if (!self) return fmi2Error;
  for (size_t at = 0; at < count; ++at) {
    const int64_t which = references[at];
    const Kept *kept = &self->run.kept;
    if (which == CLOCK) {
      values[at] = self->progress.now;
      continue;
    }
    if (which >= EXTRAPOLATED) return none_of(self, 1);
    if (which >= FIRST_RESULT && start_if_due(self) != fmi2OK) return fmi2Error;
    if (which >= FIRST_ESTIMATE && !has_estimates++) estimate(self, estimates);
    if (which < PARAMETERS) values[at] = kept->parameters[which];
    else if (which < FIRST_RESULT) values[at] = kept->inputs[which - PARAMETERS];
    else if (which >= FIRST_ESTIMATE) values[at] = estimates[which - FIRST_ESTIMATE];
    /* No heat has flowed before the first step, and importers do not start from NaN. */
    else if (isnan(values[at] = kept->outputs[which - FIRST_RESULT]) && kept->time - kept->start < TINY_STEP / STEPS * (kept->end - kept->start))
      values[at] = FOLLOWS_FLOW[which - FIRST_RESULT] ? 0 : NAN;
  }
  return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component component, const fmi2ValueReference references[], size_t count, const fmi2Real values[]) {
  Instance *self = component;
  if (!self) return fmi2Error;
  for (size_t at = 0; at < count; ++at) {
    const int64_t which = references[at];
    Kept *kept = &self->run.kept;
    double *place;
    if (which >= FIRST_RESULT) return refuse(self, "Only parameters and inputs can be set.");
    if (!isfinite(values[at])) return say_of(self, fmi2Error, "#r%u# must be a finite number.", references[at]);
    place = which < PARAMETERS ? kept->parameters + which : kept->inputs + (which - PARAMETERS);
    if (*place == values[at]) continue;
    if (self->progress.mode < STEPPING) self->progress.has_started = 0;
    else if (which < PARAMETERS) return say_of(self, fmi2Error, "#r%u# is fixed after initialisation.", references[at]);
    *place = values[at];
  }
  return fmi2OK;
}

fmi2Status fmi2GetBoolean(fmi2Component component, const fmi2ValueReference references[], size_t count, fmi2Boolean values[]) {
  Instance *self = component;
  if (!self) return fmi2Error;
  for (size_t at = 0; at < count; ++at) {
    if (references[at] != EXTRAPOLATED) return none_of(self, 1);
    if (start_if_due(self) != fmi2OK) return fmi2Error;
    values[at] = fmi2False;
    for (int limit = 0; limit < MISSED_SIGNALS; ++limit) values[at] |= self->run.kept.beyond[limit] > 0;
  }
  return fmi2OK;
}

#include "states.h"
#include "unsupported.h"
