//! What the SDK does when it reaches no node. Its tests against real nodes are in mesh-api.

use std::time::Duration;

use mesh_client::{Client, Options};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;

#[tokio::test]
async fn a_wrong_setting_is_refused_before_any_connection() {
    let plain = ["http://127.0.0.1:1"];
    for (urls, options, words) in [
        (&[][..], Options::new(), "from 1 to 1,024 URLs"),
        (&["127.0.0.1:1"], Options::new(), "is not a URL"),
        (&["https://127.0.0.1:1"], Options::new(), "needs a CA"),
        (&plain, Options::new().keep_alive(Duration::ZERO), "keep_alive must be"),
        (&plain, Options::new().token("a\nb"), "characters that no token has"),
    ] {
        let error = Client::connect(urls, options).await.unwrap_err();
        assert_eq!(error.code(), "invalid_config", "{error}");
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[tokio::test]
async fn a_server_that_is_silent_or_not_a_node_is_unreachable() {
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let other = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let addresses = [&silent, &other].map(|server| server.local_addr().unwrap().to_string());
    tokio::spawn(async move {
        let (mut socket, _) = other.accept().await.unwrap();
        socket.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await.unwrap();
    });

    let urls = addresses.iter().map(|address| format!("http://{address}"));
    let options = Options::new().connect_timeout(Duration::from_millis(300));
    let error = Client::connect(urls, options).await.unwrap_err();
    assert_eq!(error.code(), "unreachable", "{error}");
    assert!(addresses.iter().all(|address| error.to_string().contains(address)), "{error}");
}
