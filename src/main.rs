fn main() -> std::process::ExitCode {
    shieldserve::__main()
}
