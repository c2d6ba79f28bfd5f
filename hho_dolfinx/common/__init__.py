"""What every part needs: MPI helpers, errors, options, memory and the C compiler."""
