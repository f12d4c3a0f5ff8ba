//! A real nameserver on loopback, with no upstream. Other crates' tests include this file.

use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::process::{Child, Command, Stdio};

/// Stops when dropped.
pub(crate) struct Dnsmasq {
    pub(crate) address: SocketAddr,
    child: Child,
}

impl Dnsmasq {
    /// Serves `records`, which are dnsmasq's options without their dashes:
    /// `srv-host=NAME,TARGET,PORT,PRIORITY,WEIGHT`, `host-record=NAME,IP`, `txt-record=NAME,TEXT`.
    /// No other name exists.
    pub(crate) fn start(records: &[impl AsRef<str>]) -> Self {
        let installed = "/usr/sbin/dnsmasq";
        let program = if Path::new(installed).exists() { installed } else { "dnsmasq" };
        let mut said = String::new();
        // Another test may take the port before dnsmasq does.
        for _ in 0..10 {
            let address = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
            let child = Command::new(program)
                .args([
                    "--keep-in-foreground",
                    "--conf-file=/dev/null",
                    "--pid-file",
                    "--log-facility=-",
                ])
                .args(["--no-resolv", "--no-hosts", "--local=/#/"])
                .args(["--bind-interfaces", "--listen-address=127.0.0.1"])
                .arg(format!("--port={}", address.port()))
                .args(records.iter().map(|record| format!("--{}", record.as_ref())))
                .stdin(Stdio::null())
                .stderr(Stdio::piped())
                .spawn()
                .expect("this test needs dnsmasq; on Debian, install dnsmasq-base");
            let mut server = Self { address, child };
            let lines = BufReader::new(server.child.stderr.as_mut().unwrap()).lines();
            let mut lines = lines.map_while(Result::ok).inspect(|line| said.push_str(line));
            if lines.any(|line| line.contains("started")) {
                return server;
            }
        }
        panic!("dnsmasq does not start: {said}");
    }
}

impl Drop for Dnsmasq {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
