# heat.c, and heat.F90 if there is a Fortran compiler:  cmake -S examples -B build/examples && cmake --build build/examples
cmake_minimum_required(VERSION 3.19)
project(heat C)

# The command knows where both snappetsc and PETSc are.
find_program(SNAPPETSC snappetsc REQUIRED)
foreach(flags cflags libs)
  execute_process(COMMAND ${SNAPPETSC} config --${flags} OUTPUT_VARIABLE text COMMAND_ERROR_IS_FATAL ANY)
  separate_arguments(snappetsc_${flags} UNIX_COMMAND "${text}")
endforeach()
add_library(snappetsc::snappetsc INTERFACE IMPORTED)
target_compile_options(snappetsc::snappetsc INTERFACE ${snappetsc_cflags})
target_link_libraries(snappetsc::snappetsc INTERFACE ${snappetsc_libs})

find_package(MPI REQUIRED COMPONENTS C)
add_executable(heat heat.c)
target_link_libraries(heat snappetsc::snappetsc MPI::MPI_C)

include(CheckLanguage)
check_language(Fortran)
if(CMAKE_Fortran_COMPILER AND "-lsnappetscf" IN_LIST snappetsc_libs)
  enable_language(Fortran)
  find_package(MPI REQUIRED COMPONENTS Fortran)
  add_executable(heatf heat.F90)
  target_compile_options(heatf PRIVATE $<$<Fortran_COMPILER_ID:GNU>:-ffree-line-length-none>) # for PETSc's macros
  target_link_libraries(heatf snappetsc::snappetsc MPI::MPI_Fortran)
endif()
