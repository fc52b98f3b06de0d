! Lists the entries of a Harwell-Boeing file, read with the file's own formats: row, column, real, imaginary.
program boeing
  implicit none
  character(3) :: kind
  character(20) :: formats(3)
  integer :: cards(5), rows, columns, entries, j, k
  integer, allocatable :: starts(:), indices(:)
  real(8), allocatable :: values(:, :)

  read (*, '(/5I14/A3,11X,3I14/2A16,A20)') cards, kind, rows, columns, entries, formats
  if (cards(5) > 0) read (*, *)
  allocate (starts(columns + 1), indices(entries), values(2, entries))
  values(1, :) = 1
  values(2, :) = 0
  read (*, formats(1)) starts
  read (*, formats(2)) indices
  if (kind(1:1) == 'R') read (*, formats(3)) values(1, :)
  if (kind(1:1) == 'C') read (*, formats(3)) values
  write (*, '(2I9,2ES26.16E3)') ((indices(k), j, values(:, k), k=starts(j), starts(j + 1) - 1), j=1, columns)
end program
