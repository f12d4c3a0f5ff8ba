//! A peer with a good certificate that writes its own bytes. It also fixes the link's wire format.

use std::sync::Arc;

use bytes::BytesMut;
use mesh_identity::{Authority, Request, tls};
use mesh_link::{Endpoint, Refusal};
use mesh_wire::frame::{self, FrameType};
use mesh_wire::{Envelope, NodeId, Protocol};
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{Connection, ConnectionError, RecvStream, SendStream};

use crate::support::*;

pub(crate) struct Hello {
    major: u8,
    id: NodeId,
    realm: &'static str,
    tenant: Option<&'static str>,
    capability: &'static str,
}

impl Hello {
    fn bytes(&self) -> Vec<u8> {
        let text = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
        let tenant = self.tenant.map_or(vec![0], |tenant| [vec![1], text(tenant)].concat());
        // Minor version 9, one capability, an unknown feature, run 7, boot 3, 4 KiB messages, and a field
        // from the future.
        let rest = [64, 7, 3, 251, 0, 16, 0xee];
        let (id, realm) = (self.id.as_bytes(), text(self.realm));
        [&[self.major, 9][..], id, &realm, &tenant, &[1], &text(self.capability), &rest].concat()
    }
}

pub(crate) struct Raw {
    id: NodeId,
    pub(crate) connection: Connection,
    pub(crate) control: SendStream,
    _answers: RecvStream,
}

fn framed(kind: u8, body: &[u8]) -> BytesMut {
    let mut bytes = BytesMut::new();
    frame::put(&mut bytes, FrameType(kind), body);
    bytes
}

impl Raw {
    pub(crate) async fn connect(
        ca: &Authority,
        to: &Endpoint,
        change: impl FnOnce(&mut Hello),
    ) -> Self {
        let request =
            Request::new("raw".parse().unwrap()).tenant("t1".parse().unwrap()).capability("gpu");
        let identity = ca.issue(&request).unwrap().identity().unwrap();
        let crypto =
            QuicClientConfig::try_from(tls::link_client_config(&identity).unwrap()).unwrap();
        let endpoint = quinn::Endpoint::client("127.0.0.1:0".parse().unwrap()).unwrap();
        let (config, name) =
            (quinn::ClientConfig::new(Arc::new(crypto)), tls::link_server_name(ca.realm()));
        let connection =
            endpoint.connect_with(config, to.local_address(), &name).unwrap().await.unwrap();

        let id = identity.claims().id();
        let mut hello =
            Hello { major: 1, id, realm: "com.acme", tenant: Some("t1"), capability: "gpu" };
        change(&mut hello);
        let (mut control, _answers) = connection.open_bi().await.unwrap();
        control.write_all(&[framed(1, &hello.bytes()), framed(2, &[])].concat()).await.unwrap();
        Self { id, connection, control, _answers }
    }

    async fn write_events(&self, bytes: &[u8]) -> SendStream {
        let mut stream = self.connection.open_uni().await.unwrap();
        stream.write_all(&[&[1], bytes].concat()).await.unwrap();
        stream
    }

    async fn closed(&self) -> (u64, String) {
        match bounded(self.connection.closed()).await {
            ConnectionError::ApplicationClosed(close) => {
                (close.error_code.into_inner(), String::from_utf8_lossy(&close.reason).into())
            }
            other => panic!("closed without a reason: {other}"),
        }
    }
}

/// Alias 1 is "t"; event 5 on it, at time 0, with the payload "hi".
const ALIAS: [u8; 4] = [17, 2, 1, b't'];
const EVENT: [u8; 15] = [16, 13, 0, 1, 5, 0, 0, 0, 0, 0, 0, 0, 0, b'h', b'i'];

#[tokio::test]
async fn a_later_minor_version_links_and_its_unknown_parts_are_skipped() {
    let ca = authority("com.acme");
    let mut host = Host::new(&ca, "host");
    let mut raw = Raw::connect(&ca, &host.endpoint, |_| ()).await;
    let mut unknown_stream = raw.connection.open_uni().await.unwrap();
    unknown_stream.write_all(&[200, 1, 2, 3]).await.unwrap();
    raw.control.write_all(&framed(201, b"future")).await.unwrap();
    // Queue 9 is at position 3, and has just dropped 2.
    let position = framed(18, &[9, 3, 2, 0]);
    let _events =
        raw.write_events(&[&position[..], &ALIAS, &framed(202, b"future"), &EVENT].concat()).await;

    assert_eq!(host.next().await, Seen::Gap(2));
    let (topic, headers) = ("t".parse().unwrap(), Default::default());
    assert_eq!(
        host.next().await,
        Seen::Event { from: raw.id, topic, sequence: 5, headers, payload: "hi".into() }
    );
    assert!(bounded(unknown_stream.stopped()).await.is_ok());
    assert_eq!(host.links.neighbours(), [raw.id]);
}

#[tokio::test]
async fn a_false_hello_is_refused_and_both_sides_learn_why() {
    type Case = (fn(&mut Hello), Refusal, &'static str);
    let cases: [Case; 6] = [
        (|hello| hello.major = 2, Refusal::Version, "raw speaks protocol 2.9 and its peer 1.1"),
        (|hello| hello.id = NodeId::from_bytes([7; 32]), Refusal::Claim, "claims the id 0707"),
        (|hello| hello.realm = "com.other", Refusal::Claim, "claims realm com.other"),
        (|hello| hello.tenant = Some("t2"), Refusal::Claim, "claims tenant t2"),
        (|hello| hello.tenant = None, Refusal::Claim, "claims to have no tenant"),
        (|hello| hello.capability = "root\n", Refusal::Claim, "claims the capability \"root\\n\""),
    ];
    let ca = authority("com.acme");
    let mut host = Host::new(&ca, "host");
    for (change, kind, words) in cases {
        let (code, reason) = Raw::connect(&ca, &host.endpoint, change).await.closed().await;
        assert!(code == kind as u64 && reason.contains(words), "{code}: {reason}");
        let failure = host.failure().await;
        assert!(
            failure.refusal() == Some(kind) && failure.to_string().contains(words),
            "{failure}"
        );
        assert!(host.links.status().is_empty());
    }
}

#[tokio::test]
async fn a_bad_frame_closes_that_link_and_no_other() {
    let ca = authority("com.acme");
    let (mut host, honest) = (Host::new(&ca, "host"), Host::new(&ca, "honest"));
    let peer = honest.peer(&host);
    let mut forged = BytesMut::new();
    Envelope::new(honest.id, host.id, Protocol::SWIM, "x".into()).encode(&mut forged);
    let cases: [(bool, &[u8], &str); 7] = [
        (true, &[5, 0xff, 0xff, 0xff, 0x7f], "over the limit"),
        (true, &[5, 3, 0, 1, 1], "ends inside its route header"),
        (true, &forged, "source is invalid"),
        (false, &[16, 0xff, 0xff, 0xff, 0x7f], "over the limit"),
        (false, &EVENT, "topic alias is invalid"),
        (false, &[17, 2, 1, b'*'], "invalid topic"),
        (false, &[0xff; 12], "length is invalid"),
    ];
    for (round, (on_control, bytes, words)) in (0..).zip(cases) {
        let mut raw = Raw::connect(&ca, &host.endpoint, |_| ()).await;
        let _events = match on_control {
            true => raw.control.write_all(bytes).await.map(|()| None).unwrap(),
            false => Some(raw.write_events(bytes).await),
        };
        let (code, reason) = raw.closed().await;
        assert!(code == Refusal::Malformed as u64 && reason.contains(words), "{code}: {reason}");
        assert_eq!(host.disconnection().await.refusal(), Some(Refusal::Malformed));

        send(&peer, round..round + 1, 1).await;
        host.expect(round..round + 1).await;
    }
}
