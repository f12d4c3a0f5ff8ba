//! Connects to a node's API, and prints what TLS agreed on or why it failed.
//!
//! Usage: `tls_handshake HOST:PORT CA_FILE [CLIENT_FOLDER]`

use std::error::Error;
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConnection;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let (address, config) = match &arguments[..] {
        [address, ca] => (address, mesh_tls::client_config(Path::new(ca))?),
        [address, ca, folder] => (
            address,
            mesh_tls::client_config_with_certificate(Path::new(folder), Some(Path::new(ca)))?,
        ),
        _ => return Err("usage: tls_handshake HOST:PORT CA_FILE [CLIENT_FOLDER]".into()),
    };
    let (host, _port) = address.rsplit_once(':').ok_or("give the address as HOST:PORT")?;
    let name = host.trim_matches(['[', ']']).to_owned().try_into()?;
    let mut tls = ClientConnection::new(Arc::new(config), name)?;
    let mut socket = TcpStream::connect(address)?;
    socket.set_read_timeout(Some(Duration::from_secs(5)))?;
    tls.complete_io(&mut socket)?;

    let suite = tls.negotiated_cipher_suite().ok_or("the handshake did not finish")?;
    println!("{host} is trusted; the cipher suite is {:?}", suite.suite());
    Ok(())
}
