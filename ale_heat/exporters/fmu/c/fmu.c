/* A reduced model of ale-heat as an FMI 2.0 co-simulation FMU. Compile this file alone, with the FMI headers.

   This is the FMI shell only: the run itself is the rendered driver, in driver.h.

   Value references count through the parameters, the inputs, the outputs, the field's estimate, each output's
   estimate, the Boolean `extrapolated`, the time, and each output's step estimate. Messages name a variable as
   #r<reference>#.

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

#include "parts.h"

enum { FIRST_RESULT = PARAMETERS + INPUTS, FIRST_ESTIMATE = FIRST_RESULT + OUTPUTS, EXTRAPOLATED = FIRST_ESTIMATE + 1 + OUTPUTS, CLOCK, FIRST_STEP_ESTIMATE };
enum Mode { INSTANTIATED, INITIALISING, STEPPING, TERMINATED, FAILED };

/* Doubles only, so that it has no padding. Times are the importer's. */
typedef struct {
  double mode, has_started, now, stop, said_estimate, said[ALERT_COUNT];
} Progress;

typedef struct {
  Parts parts;
  /* The driver's directory, and those of its arrays that the importer sees. */
  const Field *driver;
  double *settings, *results, *alerts;
  Progress progress;
  fmi2CallbackFunctions callbacks;
  char name[];
} Instance;

/* As it is serialised. */
typedef struct {
  char guid[sizeof GUID];
  uint64_t check;
  Progress progress;
  double persistent[];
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

static fmi2Status fail(Instance *self, int64_t cause) {
  char text[400];
  snprintf(text, sizeof text, "The reduced model failed after t = %g: %s.", self->progress.now, CAUSES[cause]);
  self->progress.mode = FAILED;
  return say(self, fmi2Error, text);
}

/* Each thing that training did not cover is said once. */
static void warn_of_limits(Instance *self) {
  for (int at = 0; at < ALERT_COUNT; ++at) {
    if (!(self->alerts[at] > self->progress.said[at])) continue;
    self->progress.said[at] = 1;
    if (at >= FIRST_RESULT) say(self, fmi2Warning, ALERT_TEXTS[at - FIRST_RESULT]);
    else say_of(self, fmi2Warning, "#r%u# is beyond its trained limits; the result and its error estimate may be poor.", (unsigned)at);
  }
}

static void estimate(Instance *self) {
  const int64_t too_large = driver_estimate(self->driver);
  if (self->progress.mode >= STEPPING) warn_of_limits(self);
  if (!too_large || self->progress.said_estimate) return;
  self->progress.said_estimate = 1;
  say(self, fmi2Warning, "An estimated error is above its tolerance. Mind the estimates, or train with a smaller tolerance.");
}

/* While it initialises, a result is worked out when it is read. */
static fmi2Status start_if_due(Instance *self) {
  int64_t cause;
  if (self->progress.mode == FAILED) return say(self, fmi2Error, "The instance has failed. Reset it, or set an earlier state.");
  if (self->progress.has_started) return fmi2OK;
  if ((cause = driver_initialise(self->driver))) return fail(self, cause);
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
  (void)resources, (void)visible, (void)logging;
  if (!self) return NULL;
  memcpy(self->name, name, strlen(name));
  if (callbacks) memcpy((void *)&self->callbacks, callbacks, sizeof *callbacks);
  if (type != fmi2CoSimulation) say(self, fmi2Error, "This FMU is for co-simulation only.");
  else if (!guid || strcmp(guid, GUID)) say(self, fmi2Error, "The model description is not that of this binary.");
  else if (!allocate(&self->parts)) say(self, fmi2Error, "There is not enough memory.");
  if (!self->parts.memory) {
    free(self);
    return NULL;
  }
  self->driver = self->parts.fields[PART_DRIVER];
  self->settings = self->parts.blocks[PART_DRIVER] + SETTINGS_AT;
  self->results = self->parts.blocks[PART_DRIVER] + RESULTS_AT;
  self->alerts = self->parts.blocks[PART_DRIVER] + ALERTS_AT;
  driver_prepare(self->driver);
  fmi2Reset(self);
  return self;
}

void fmi2FreeInstance(fmi2Component component) {
  if (component) free(((Instance *)component)->parts.memory);
  free(component);
}

fmi2Status fmi2Reset(fmi2Component component) {
  Instance *self = component;
  if (!self) return fmi2Error;
  memset(&self->progress, 0, sizeof self->progress);
  memcpy(self->settings, DEFAULTS, FIRST_RESULT * sizeof(double));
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
  if (!self) return fmi2Error;
  if (self->progress.mode != STEPPING) return fmi2OK;
  self->progress.mode = TERMINATED;
  estimate(self);
  return fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component component, fmi2Real time, fmi2Real length, fmi2Boolean no_return) {
  Instance *self = component;
  const double *clock;
  double slack;
  int64_t cause;
  (void)no_return;
  if (!self || self->progress.mode != STEPPING) return refuse(self, "It can step only after initialisation, and until it fails or ends.");
  if (!(length >= 0 && isfinite(length))) return refuse(self, "A step's length must be finite, and not negative.");
  clock = self->parts.blocks[PART_TIMELINE];
  /* Importers add up their times, and some in single precision. */
  slack = 1e-3 * fmax(length, clock[LAST_DT_AT] * SECONDS_PER_UNIT) + 1e-7 * fabs(time);
  if (time + length > self->progress.stop + slack) return refuse(self, "The step ends after the stop time of the experiment.");
  if (!(fabs(time - self->progress.now) <= slack))
    return refuse(self, "A step must start where the last one ended. To go back, set an earlier state.");
  /* What rounding leaves of an importer's last step is none. */
  if (length / SECONDS_PER_UNIT > 4 * DBL_EPSILON * fmax(fabs(clock[TIME_AT]), fabs(time) / SECONDS_PER_UNIT))
    if ((cause = driver_do_step(self->driver, length / SECONDS_PER_UNIT))) return fail(self, cause);
  self->progress.now = time + length;
  warn_of_limits(self);
  return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component component, const fmi2ValueReference references[], size_t count, fmi2Real values[]) {
  Instance *self = component;
  int has_estimates = 0;
  if (!self) return fmi2Error;
  for (size_t at = 0; at < count; ++at) {
    const int64_t which = references[at];
    if (which == CLOCK) {
      values[at] = self->progress.now;
      continue;
    }
    if (which == EXTRAPOLATED || which >= FIRST_STEP_ESTIMATE + OUTPUTS) return none_of(self, 1);
    if (which >= FIRST_RESULT && start_if_due(self) != fmi2OK) return fmi2Error;
    if (which >= FIRST_ESTIMATE && !has_estimates++) estimate(self);
    if (which >= FIRST_STEP_ESTIMATE) values[at] = self->results[1 + 2 * OUTPUTS + which - FIRST_STEP_ESTIMATE];
    else values[at] = which < FIRST_RESULT ? self->settings[which] : self->results[which - FIRST_RESULT];
  }
  return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component component, const fmi2ValueReference references[], size_t count, const fmi2Real values[]) {
  Instance *self = component;
  if (!self) return fmi2Error;
  for (size_t at = 0; at < count; ++at) {
    const int64_t which = references[at];
    if (which >= FIRST_RESULT) return refuse(self, "Only parameters and inputs can be set.");
    if (!isfinite(values[at])) return say_of(self, fmi2Error, "#r%u# must be a finite number.", references[at]);
    if (self->settings[which] == values[at]) continue;
    if (self->progress.mode < STEPPING) self->progress.has_started = 0;
    else if (which < PARAMETERS) return say_of(self, fmi2Error, "#r%u# is fixed after initialisation.", references[at]);
    self->settings[which] = values[at];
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
    for (int limit = 0; limit < EXTRAPOLATIONS; ++limit) values[at] |= self->alerts[limit] > 0;
  }
  return fmi2OK;
}

#include "states.h"
#include "unsupported.h"
