//! The `harepost` program.

mod allocator;

fn main() -> std::process::ExitCode {
    allocator::configure();
    harepost::main()
}
