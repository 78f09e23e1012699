/* The preprocessor turns this into cffi's declaration of each forwarded function. */

#include "calls.h"

#define LOCAL(name, parameters)
#define FORWARD(name, ...) extern "Python" CK_RV engine_##name(EACH(DECLARE, __VA_ARGS__));
#include "functions.h"
