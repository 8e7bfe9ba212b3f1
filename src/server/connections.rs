//! Accepts connections, with limits on how long they may dawdle.

use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpSocket};

pub async fn listen(host: &str, port: u16) -> std::io::Result<TcpListener> {
    raise_file_limit();
    let mut addresses: Vec<_> = tokio::net::lookup_host((host.trim_matches(['[', ']']), port)).await?.collect();
    addresses.sort_by_key(|address| address.is_ipv6());
    let address = *addresses.first().ok_or(std::io::ErrorKind::AddrNotAvailable)?;
    let socket = if address.is_ipv6() { TcpSocket::new_v6() } else { TcpSocket::new_v4() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    // A burst of connections must get an answer, not a dropped SYN and a second's wait.
    socket.listen(4096)
}

/// Each waiting request holds a connection, and the usual soft limit is 1,024.
fn raise_file_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls get a pointer to a live struct. If either fails, the limit stays as it is.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}

/// Serves until `stop` resolves, and then until the requests under way are answered.
pub async fn serve(listener: TcpListener, router: Router, patience: Duration, stop: impl Future) {
    let (graceful, mut builder, mut stop) = (GracefulShutdown::new(), http1::Builder::new(), std::pin::pin!(stop));
    // This also closes a connection that idles between requests.
    builder.timer(TokioTimer::new()).header_read_timeout(patience);
    loop {
        let accepted = tokio::select! {
            biased;
            _ = &mut stop => break,
            accepted = listener.accept() => accepted,
        };
        match accepted {
            Ok((stream, _)) => {
                // These fail only on a connection that is gone. The second drops a peer that has stopped reading.
                let _ = stream.set_nodelay(true);
                #[cfg(target_os = "linux")]
                let _ = socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(patience));
                tokio::spawn(
                    graceful.watch(
                        builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router.clone())),
                    ),
                );
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
    drop(listener);
    graceful.shutdown().await;
}
