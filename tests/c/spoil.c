/* Preloaded into the command, it makes the result that SPOIL names 2% too large, in fp32. */
#include <dcp/dcp.h>
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

dcp_status dcp_backward(dcp_context *context, const dcp_call *call, dcp_error *error) {
  static const char *const NAMES[] = {"o", "lse", "dq", "dk", "dv"};
  const dcp_tensor *tensors[] = {&call->o, &call->lse, &call->dq, &call->dk, &call->dv};
  const char *chosen = getenv("SPOIL");
  const void *symbol = dlsym(RTLD_NEXT, "dcp_backward");
  dcp_status (*real)(dcp_context *, const dcp_call *, dcp_error *);
  memcpy(&real, &symbol, sizeof real);
  const dcp_status status = real(context, call, error);
  for (int t = 0; chosen && call->q.dtype == DCP_FP32 && t < 5; t++)
    for (int64_t i = 0; strcmp(chosen, NAMES[t]) == 0 && i < tensors[t]->tokens * tensors[t]->token_stride;
         i++)
      ((float *)tensors[t]->data)[i] *= 1.02F;
  return status;
}
