//! Look-ups against a real nameserver.

use mesh_link::DnsResolver;

use crate::dnsmasq::Dnsmasq;

#[tokio::test]
async fn srv_gives_addresses_by_priority_and_skips_targets_without_one() {
    let dns = Dnsmasq::start(&[
        "srv-host=_mesh._udp.acme.test,b.acme.test,4002,20,5",
        "srv-host=_mesh._udp.acme.test,a.acme.test,4001,10,5",
        "srv-host=_mesh._udp.acme.test,gone.acme.test,4000,0,5",
        "srv-host=_mesh._udp.broken.test,gone.acme.test,4000",
        "srv-host=_mesh._udp.closed.test",
        "host-record=a.acme.test,127.0.0.2,::1",
        "host-record=b.acme.test,127.0.0.3",
    ]);
    let resolver = DnsResolver::new(Some(dns.address)).unwrap();
    let found = resolver.srv("_mesh._udp.acme.test").await.unwrap();
    assert_eq!(found, ["127.0.0.2:4001", "[::1]:4001", "127.0.0.3:4002"]);
    assert_eq!(resolver.srv("_mesh._udp.closed.test").await, Ok(vec![]));
    assert_eq!(resolver.srv("_mesh._udp.unknown.test").await, Ok(vec![]));
    let error = resolver.srv("_mesh._udp.broken.test").await.unwrap_err().to_string();
    assert!(error.contains("gone.acme.test. has no address"), "{error}");
    let error = resolver.srv("two\nlines").await.unwrap_err().to_string();
    assert!(error.starts_with(r#""two\nlines" is not a DNS name"#), "{error}");
}

#[tokio::test]
async fn answers_too_large_for_a_datagram_arrive_and_are_cut_to_the_limits() {
    let mut records = vec!["host-record=a.test,127.0.0.2".to_owned()];
    for n in 1..=100 {
        records.push(format!("srv-host=_mesh._udp.big.test,a.test,{n},{n}"));
        records.push(format!("txt-record=big.test,key{n}=some value or other"));
    }
    let dns = Dnsmasq::start(&records);
    let resolver = DnsResolver::new(Some(dns.address)).unwrap();
    let first: Vec<_> = (1..=32).map(|port| format!("127.0.0.2:{port}")).collect();
    assert_eq!(resolver.srv("_mesh._udp.big.test").await, Ok(first));
    assert_eq!(resolver.txt("big.test").await.unwrap().len(), 64);
}

#[tokio::test]
async fn txt_gives_only_the_pairs() {
    let dns = Dnsmasq::start(&["txt-record=acme.test,Realm=test.acme,prose,=x,pin=YQ=="]);
    let resolver = DnsResolver::new(Some(dns.address)).unwrap();
    let pairs =
        [("realm", "test.acme"), ("pin", "YQ==")].map(|(k, v)| (k.to_owned(), v.to_owned()));
    assert_eq!(resolver.txt("acme.test").await.unwrap(), pairs);
    assert_eq!(resolver.txt("other.test").await, Ok(vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_silent_nameserver_is_an_error_and_no_hang() {
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let resolver = DnsResolver::new(Some(silent.local_addr().unwrap())).unwrap();
    let error = crate::support::bounded(resolver.txt("acme.test")).await.unwrap_err().to_string();
    assert!(error.ends_with("check the nameserver"), "{error}");
}
