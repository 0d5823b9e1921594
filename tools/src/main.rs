//! The `rightlink` command.

#![forbid(unsafe_code)]

fn main() -> std::process::ExitCode {
    rightlink_tools::cli::main()
}
