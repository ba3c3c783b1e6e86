"""The POSIX rules: state and a call in, a record and a result out. No I/O."""
