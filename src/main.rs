//! The `aircomp` command.

/// The receiver passes many aligned buffers between threads, which the system allocator is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    aircomp::run_command_line()
}
