//! The `aircomp` command.

fn main() -> std::process::ExitCode {
    aircomp::run_command_line()
}
