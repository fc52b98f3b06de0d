/*
  Finding or starting Python. Its few functions are looked up at run time, so that loading the library links no Python.

  A Python that starts here is never finalized, since NumPy cannot be loaded twice. Its lock stays with the
  thread that started it, which is what PETSc's own Python types expect.
*/
#ifndef _GNU_SOURCE
  #define _GNU_SOURCE /* RTLD_DEFAULT */
#endif
#include <dlfcn.h>
#include <locale.h>
#include <pthread.h>
#include <unistd.h>
#include <wchar.h>
#include "snapimpl.h"
#include "snappython.h" /* written by interpreter.py */

#define FAIL(...)                   return snprintf(snap_link.message, sizeof(snap_link.message), __VA_ARGS__), PETSC_ERR_LIB
#define PYTHON(result, name, types) ((result(*) types)dlsym(RTLD_DEFAULT, #name))

SNAPLink snap_link = {.protocol = SNAP_PROTOCOL, .scalar_size = sizeof(PetscScalar), .index_size = sizeof(PetscInt)};

static PetscBool ours = PETSC_FALSE;
static pthread_t starter;

static void SetHome(const char *home)
{
  if (home && home[0]) setenv("PYTHONHOME", home, 1);
  else unsetenv("PYTHONHOME");
}

/* Start the Python that built the library, whichever one the environment names, and leave the process's settings as they were. */
static PetscErrorCode Initialize(void)
{
  const char *version = PYTHON(const char *, Py_GetVersion, (void))();
  char       *home, *locale;

  if (strncmp(version, SNAP_PYTHON_VERSION ".", sizeof(SNAP_PYTHON_VERSION))) FAIL("The program links Python %.7s, but the snappetsc library was built by Python " SNAP_PYTHON_VERSION, version);
  if (access(SNAP_PYTHON_EXECUTABLE, X_OK)) FAIL("The snappetsc library was built by %s, which is gone. Link the program again", SNAP_PYTHON_EXECUTABLE);
  home   = strdup(getenv("PYTHONHOME") ? getenv("PYTHONHOME") : "");
  locale = strdup(setlocale(LC_CTYPE, NULL));
  SetHome(SNAP_PYTHON_HOME);
  PYTHON(void, Py_SetProgramName, (const wchar_t *))(PYTHON(wchar_t *, Py_DecodeLocale, (const char *, size_t *))(SNAP_PYTHON_EXECUTABLE, NULL));
  PYTHON(void, Py_InitializeEx, (int))(0);
  SetHome(home);
  setlocale(LC_CTYPE, locale);
  free(home);
  free(locale);
  ours    = PETSC_TRUE;
  starter = pthread_self();
  return 0;
}

PetscErrorCode SNAPConnect(void)
{
  char script[sizeof(SNAP_PYTHON_STARTUP) + 100];
  int  lock;

  if (ours && !pthread_equal(starter, pthread_self())) FAIL("Call SNAP from the thread that made the first one, which holds Python's lock");
  if (snap_link.dispatch) return 0;
  /* Global, because extension modules take Python's symbols from the process. */
  if (!dlsym(RTLD_DEFAULT, "Py_IsInitialized") && !dlopen(SNAP_PYTHON_LIBRARY, RTLD_NOW | RTLD_GLOBAL))
    FAIL("SNAP needs Python as a shared library (on Debian, libpython" SNAP_PYTHON_VERSION "; from source, --enable-shared): %s", dlerror());
  if (!PYTHON(int, Py_IsInitialized, (void))() && Initialize()) return PETSC_ERR_LIB;
  snprintf(script, sizeof(script), "exec(%s, {'LINK': %ju, 'OURS': %d})", SNAP_PYTHON_STARTUP, (uintmax_t)(uintptr_t)&snap_link, (int)ours);
  lock = PYTHON(int, PyGILState_Ensure, (void))();
  PYTHON(int, PyRun_SimpleStringFlags, (const char *, void *))(script, NULL);
  PYTHON(void, PyGILState_Release, (int))(lock);
  if (!snap_link.dispatch) FAIL("Cannot load snappetsc into Python (%s); its traceback is above", ours ? SNAP_PYTHON_EXECUTABLE : "the one that runs in this process");
  return 0;
}
