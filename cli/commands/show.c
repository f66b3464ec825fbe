/* Lists one device's instructions. */
#include "commands/commands.h"
#include "output/units.h"
#include "plans.h"

static void print_ref(const dcp_ref *ref) {
  static const char *const BUFFERS[] = {"nothing", "workspace", "q",  "k",  "v",    "o",     "lse",
                                        "do",      "dq",        "dk", "dv", "dlse", "sinks", "dsinks"};
  const char *name = ref->buffer < COUNT(BUFFERS) ? BUFFERS[ref->buffer] : "?";
  if (ref->buffer == DCP_BUFFER_WORKSPACE)
    printf("%s+%" PRId64, name, ref->offset);
  else
    printf("%s[%" PRId64 "]", name, ref->offset);
}

static void print_tile(const dcp_program *p, const dcp_tile *t) {
  const dcp_block *queries = &p->blocks[t->queries];
  printf("heads %d:%d, rows %d:%d of ", queries->head, queries->head + queries->heads, t->q0, t->q1);
  print_ref(&queries->in[0]);
  printf(" against rows %d:%d of ", t->k0, t->k1);
  print_ref(&p->blocks[t->keys].in[0]);
  if (t->lo > t->k0 - (t->q1 - 1) || t->hi < t->k1 - 1 - t->q0)
    printf(", where %d <= k - q <= %d", t->lo, t->hi);
}

static void print_entry(const dcp_program *p, int opcode, int32_t i) {
  static const char *const KINDS[] = {"merge", "finish", "sum dq", "sum dk, dv", "delta", "sinks"};
  printf("        ");
  if (opcode == DCP_OP_ATTENTION) {
    print_tile(p, &p->tiles[i]);
  } else if (opcode == DCP_OP_REDUCE) {
    const dcp_reduction *r = &p->reductions[i];
    printf("%s: %d rows, heads %d:%d, %d part%s, into ", KINDS[r->kind], r->rows, r->head, r->head + r->heads,
           r->parts, r->parts == 1 ? "" : "s");
    print_ref(&r->out[0]);
  } else if (opcode == DCP_OP_COPY) {
    printf("%d rows of ", p->copies[i].rows);
    print_ref(&p->copies[i].from);
    printf(" to ");
    print_ref(&p->copies[i].to);
  } else {
    const dcp_message *m = &p->messages[i];
    printf("%s device %d: %s at workspace+%" PRId64, m->is_send ? "send to" : "receive from", m->peer,
           in_bytes((double)m->bytes).text, m->offset);
  }
  putchar('\n');
}

static void print_device(const planned *p, int32_t device) {
  static const char *const OPCODES[] = {"attention", "reduce", "copy", "launch", "wait"};
  printf("batch %" PRId64 ", %s, plan %016" PRIx64 ": device %d of %d\n\ntokens\n", p->batch,
         p->info.strategy, p->info.hash, device, p->info.devices);
  int64_t count;
  const dcp_span *spans = dcp_layout_spans(dcp_plan_layout(p->plan), &count);
  for (int64_t i = 0; i < count; i++)
    if (spans[i].device == device)
      printf("  from row %" PRId64 ": sequence %d, tokens %" PRId64 ":%" PRId64 "\n", spans[i].row,
             spans[i].sequence, spans[i].start, spans[i].end);
  for (int pass = 0; pass < 2; pass++) {
    const dcp_program *program = dcp_plan_program(p->plan, device, (dcp_pass)pass);
    printf("\n%s, with a workspace of %s\n", pass == DCP_FORWARD ? "forward" : "backward",
           in_bytes((double)program->workspace_bytes).text);
    for (int64_t i = 0; i < program->instruction_count; i++) {
      const dcp_instruction *in = &program->instructions[i];
      printf("%4" PRId64 "  %s\n", i, OPCODES[in->opcode]);
      for (int32_t entry = in->first; entry < in->first + in->count; entry++)
        print_entry(program, in->opcode, entry);
    }
  }
  putchar('\n');
}

int show_command(const options *o) {
  setting s;
  read_setting(o, NULL, &s);
  plan_source *plans = open_plans(o, &s);
  for (planned p; next_plan(plans, &p);) {
    if (o->device >= p.info.devices)
      quit(EXIT_BAD_INPUT, "--device is %" PRId64 ", but the plan has devices 0 to %d; choose one of those",
           o->device, p.info.devices - 1);
    clear_progress();
    print_device(&p, (int32_t)or_else(o->device, 0));
    flush_output();
  }
  close_plans(plans);
  return EXIT_SUCCESS;
}
