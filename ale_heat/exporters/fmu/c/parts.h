/* The memory of the rendered programs: the driver, the timeline, and the kernel for each of the three models.
   Each part has a block of doubles that starts with its persistent arrays, and a directory of fields. */

typedef struct {
  enum { NUMBER, CONSTANT, IN_BLOCK, DIRECTORY, ENTRY } holds;
  int part;
  /* The number itself, a place in the part's block, or the index of one of the part's entries. */
  int64_t number;
  const void *constant;
} Slot;

typedef struct {
  const Slot *slots;
  int count;
  size_t length, persistent;
} Layout;

#include "model.h"

typedef struct {
  double *memory, *blocks[PART_COUNT];
  Field fields[PART_COUNT][MOST_FIELDS];
} Parts;

static Field field_of(Parts *parts, const Slot *slot, const Function *kernel) {
  Field field;
  switch (slot->holds) {
    case NUMBER: field.number = slot->number; break;
    case CONSTANT: field.array = (void *)slot->constant; break;
    case IN_BLOCK: field.array = parts->blocks[slot->part] + slot->number; break;
    case DIRECTORY: field.array = parts->fields[slot->part]; break;
    default: field.function = (slot->part == PART_TIMELINE ? timeline_entries : kernel)[slot->number];
  }
  return field;
}

/* Gives 0 if there is not enough memory. Blocks start on cache lines. */
static int allocate(Parts *parts) {
  const Function *kernel = fastest_kernel();
  size_t length = 8;
  double *next;
  for (int part = 0; part < PART_COUNT; ++part) length += LAYOUTS[part].length;
  if (!(next = parts->memory = calloc(length, sizeof(double)))) return 0;
  next += (8 - (uintptr_t)next / 8 % 8) % 8;
  for (int part = 0; part < PART_COUNT; next += LAYOUTS[part++].length) parts->blocks[part] = next;
  for (int part = 0; part < PART_COUNT; ++part)
    for (int at = 0; at < LAYOUTS[part].count; ++at) parts->fields[part][at] = field_of(parts, &LAYOUTS[part].slots[at], kernel);
  return 1;
}

static size_t persistent_doubles(void) {
  size_t count = 0;
  for (int part = 0; part < PART_COUNT; ++part) count += LAYOUTS[part].persistent;
  return count;
}

static void save_persistent(const Parts *parts, double *saved) {
  for (int part = 0; part < PART_COUNT; saved += LAYOUTS[part++].persistent)
    memcpy(saved, parts->blocks[part], LAYOUTS[part].persistent * sizeof(double));
}

static void restore_persistent(Parts *parts, const double *saved) {
  for (int part = 0; part < PART_COUNT; saved += LAYOUTS[part++].persistent)
    memcpy(parts->blocks[part], saved, LAYOUTS[part].persistent * sizeof(double));
}
