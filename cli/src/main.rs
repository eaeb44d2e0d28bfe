use std::process::ExitCode;

fn main() -> ExitCode {
    lockstep::main(lockstep::Program::default(), std::env::args_os().collect()).into()
}
