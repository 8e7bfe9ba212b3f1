use std::io::Write;

fn main() {
    let status = shieldserve::__main();
    let _ = std::io::stdout().flush();
    // SAFETY: it takes no pointers and never returns. It skips the CUDA libraries' exit handlers, which would race
    // with a thread that is still loading or stuck.
    unsafe { libc::_exit(status.into()) }
}
