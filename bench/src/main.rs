//! The `rightlink-bench` command.

#![forbid(unsafe_code)]

fn main() -> std::process::ExitCode {
    rightlink_bench::cli::main()
}
