//! SSE ids, groups, tickets and CORS: what a browser's `EventSource` relies on.

use std::time::Duration;

use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn a_client_cut_off_anywhere_resumes_exactly() {
    for query in ["?", "?topic=t&"] {
        let site = Site::new().await;
        site.subscribe(&site.admin, "t").await;
        let mut stream = site.stream(&site.admin, query).await;
        while stream.id.is_empty() {
            stream.block().await;
        }
        let mut ids = vec![stream.id.clone()];
        site.post(json!((0..5).map(|n| json!({ "topic": "t", "payload": n })).collect::<Vec<_>>()))
            .await;
        for n in 0..5 {
            stream.expect([n]).await;
            ids.push(stream.id.clone());
        }
        drop(stream);
        site.publish("t", 5).await;
        for (had, id) in (0..).zip(&ids) {
            site.stream(&site.admin, &format!("{query}since={id}")).await.expect(had..6).await;
            // A browser keeps its first URL, and adds the header.
            let first = format!("{query}since={}", ids[0]);
            site.stream_with(&site.admin, &first, &[("last-event-id", id)])
                .await
                .expect(had..6)
                .await;
        }
    }
}

#[tokio::test]
async fn what_cannot_be_resumed_is_a_gap_and_comes_before_any_id() {
    let site = Site::new().await;
    let mut stream = site.stream(&site.admin, "?topic=t").await;
    site.publish("t", 0).await;
    stream.expect([0]).await;
    let id = stream.id.clone();
    site.post(json!({ "topic": "t", "payload": 1, "qos": 0 })).await;
    stream.expect([1]).await;
    for (id, cause) in [("nonsense", "resume"), (&id, "link")] {
        let mut stream = site.stream(&site.admin, &format!("?topic=t&since={id}")).await;
        stream.block().await;
        let block = stream.block().await.unwrap();
        assert!(
            block.starts_with(&format!("event: gap\ndata: {{\"cause\":\"{cause}\""))
                && block.contains("\nid: "),
            "{block}"
        );
    }
}

#[tokio::test]
async fn a_group_gets_each_event_once() {
    let site = Site::new().await;
    let answer = site
        .call(&site.admin, "POST /api/v1/subscriptions", json!({ "topic": "t", "group": "g" }))
        .await;
    assert_eq!(answer.json["group"], "g");
    let (mut one, mut two) =
        (site.stream(&site.admin, "").await, site.stream(&site.admin, "?topic=t&group=g").await);
    let (mut seen, mut shares) = (Vec::new(), [0, 0]);
    while shares.contains(&0) || seen.len() < 20 {
        site.publish("t", seen.len() as u64).await;
        let (member, event): (_, Value) = tokio::select! {
            event = one.event() => (0, event),
            event = two.event() => (1, event),
        };
        assert_eq!(event["payload"], seen.len());
        seen.push(event);
        shares[member] += 1;
        assert!(seen.len() < 1000, "{shares:?}");
    }
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn a_member_that_reads_nothing_takes_little_more_than_its_own_socket_holds() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    const EVENTS: usize = 4000;
    let site = Site::new().await;
    let event = mesh_client::Message::new("t", format!(r#""{:1022}""#, "")).unwrap();
    site.realm.publish_all(vec![event.qos(mesh_client::Qos::AtLeastOnce); EVENTS]).await.unwrap();
    let mut stalled = site.connect("http/1.1").await;
    socket2::SockRef::from(stalled.get_ref().0).set_recv_buffer_size(64 << 10).unwrap();
    let request = format!(
        "GET /api/v1/events/stream?topic=t&group=g&from=start HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {}\r\n\r\n",
        site.admin
    );
    stalled.write_all(request.as_bytes()).await.unwrap();
    bounded(stalled.read_exact(&mut [0; 2048])).await.unwrap();

    // Its socket holds about 128 KiB, and the node adds at most 96 KiB.
    let mut other = site.realm.subscribe("t").group("g").await.unwrap();
    for _ in 0..EVENTS - 256 {
        bounded(other.recv()).await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_ticket_opens_the_stream_and_nothing_else() {
    let site = Site::with(|api, _| api.max_client_streams = 2).await;
    let token = site.token(grant("page", mesh_auth::Action::Subscribe, "t"));
    let answer = site.call(&token, "POST /api/v1/tickets", "").await;
    let ticket = answer.json["ticket"].as_str().unwrap();
    let mut stream = site.stream("", &format!("?topic=*&ticket={ticket}")).await;
    site.publish("u", 0).await;
    site.publish("t", 1).await;
    stream.expect([1]).await;
    site.stream("", &format!("?ticket={ticket}")).await;
    site.call("", &format!("GET /api/v1/members?ticket={ticket}"), "").await.is_problem(
        401,
        "unauthenticated",
        "Bearer",
    );
    site.call(ticket, "GET /api/v1/members", "").await.is_problem(401, "invalid_token", "JWT");
    site.call("", "GET /api/v1/events/stream?ticket=0", "").await.is_problem(
        401,
        "invalid_token",
        "/api/v1/tickets",
    );
    assert_eq!(site.call(&token, "POST /api/v1/tickets", "").await.status, 201);
    site.call(&token, "POST /api/v1/tickets", "").await.is_problem(
        429,
        "limit_reached",
        "2 tickets",
    );
}

#[tokio::test]
async fn a_ticket_lasts_while_its_stream_does_and_then_expires() {
    let site = Site::with(|api, _| api.ticket_ttl = Duration::from_secs(3)).await;
    let issue = async || {
        site.call(&site.admin, "POST /api/v1/tickets", "").await.json["ticket"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let used = issue().await;
    let stream = site.stream("", &format!("?ticket={used}")).await;
    let unused = issue().await;
    // This must sleep and not poll, since each use of the ticket would renew it.
    tokio::time::sleep(Duration::from_secs(3)).await;
    site.call("", &format!("GET /api/v1/events/stream?ticket={unused}"), "").await.is_problem(
        401,
        "invalid_token",
        "expired",
    );
    drop(stream);
    site.stream("", &format!("?ticket={used}")).await;
}

#[tokio::test]
async fn only_the_configured_origins_are_let_in() {
    let page = "https://app.example.com";
    let (open, closed) =
        (Site::with(|api, _| api.cors = vec![page.into()]).await, Site::new().await);
    for (site, origin, allowed) in
        [(&open, page, true), (&open, "https://other.example.com", false), (&closed, page, false)]
    {
        for line in ["OPTIONS /api/v1/events", "GET /api/v1/members"] {
            let answer = site
                .call_with(
                    "",
                    line,
                    &[("origin", origin), ("access-control-request-method", "POST")],
                    "",
                )
                .await;
            let granted = answer
                .headers
                .get("access-control-allow-origin")
                .map(|value| value.to_str().unwrap());
            assert_eq!(granted, allowed.then_some(origin), "{line}");
        }
    }
    let mut config = mesh_api::Config::default();
    config.cors = vec![format!("{page}/")];
    assert!(config.validate().unwrap_err().to_string().contains("no path"));
}
