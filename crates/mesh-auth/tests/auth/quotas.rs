use std::time::{Duration, Instant};

use mesh_auth::{Meter, Quotas};
use mesh_wire::{TenantId, Topic};

fn tenant() -> TenantId {
    "t".parse().unwrap()
}

fn quotas(yaml: &str) -> Quotas {
    serde_saphyr::from_str(yaml).unwrap()
}

#[test]
fn the_rate_allows_one_seconds_burst_and_counts_calls_too() {
    let (meter, start, quotas) =
        (Meter::default(), Instant::now(), quotas("max_messages_per_sec: 10"));
    let topic = "t.a".parse().unwrap();
    let admitted = |millis, topic| {
        let now = start + Duration::from_millis(millis);
        (0..20).filter(|_| meter.admit(&tenant(), &quotas, now, topic, 3).is_ok()).count()
    };
    assert_eq!(
        [admitted(0, Some(&topic)), admitted(250, None), admitted(100, None), admitted(300, None)],
        [10, 2, 0, 1]
    );
    assert_eq!(admitted(60_000, Some(&topic)), 10);
    let usage = meter.usage();
    assert_eq!(
        [usage.messages, usage.calls, usage.bytes, usage.refused, usage.topics],
        [20, 3, 69, 77, 0]
    );
}

#[test]
fn a_batch_passes_whole_or_uses_nothing_up() {
    let (meter, now, quotas) =
        (Meter::default(), Instant::now(), quotas("{ max_topics: 2, max_messages_per_sec: 3 }"));
    let [a, b, c]: [Topic; 3] = ["t.a", "t.b", "t.c"].map(|topic| topic.parse().unwrap());
    let admit = |batch: &[_]| {
        meter.admit_all(&tenant(), &quotas, now, batch).map_err(|over| (over.quota(), over.limit()))
    };
    assert_eq!(admit(&[(&a, 1), (&b, 1), (&c, 1)]), Err(("max_topics", 2)));
    assert_eq!(admit(&[(&c, 1); 4]), Err(("max_messages_per_sec", 3)));
    assert_eq!(admit(&[(&a, 1), (&b, 1), (&a, 1)]), Ok(()));
    assert_eq!((meter.usage().messages, meter.usage().topics), (3, 2));
}

#[test]
fn a_restored_meter_remembers_its_topics() {
    let (meter, now, quotas) = (Meter::default(), Instant::now(), quotas("max_topics: 1"));
    let admit = |meter: &Meter, topic: &str| {
        meter.admit(&tenant(), &quotas, now, Some(&topic.parse().unwrap()), 5)
    };
    admit(&meter, "t.a").unwrap();
    let stored = serde_json::to_string(&meter.snapshot()).unwrap();
    assert_eq!(
        stored,
        r#"{"usage":{"messages":1,"bytes":5,"calls":0,"refused":0,"topics":1},"topics":["t.a"]}"#
    );
    let meter = Meter::restore(serde_json::from_str(&stored).unwrap());
    let refusal = admit(&meter, "t.b").unwrap_err().to_string();
    assert!(refusal.starts_with("tenant t is at its quota max_topics of 1;"), "{refusal}");
    admit(&meter, "t.a").unwrap();
    assert_eq!(meter.usage().bytes, 10);
}

#[test]
fn a_quota_of_bytes_is_a_number_or_a_size() {
    let read = |value: serde_json::Value| {
        serde_json::from_value::<Quotas>(serde_json::json!({ "max_bytes": value }))
            .map(|quotas| quotas.max_bytes)
            .map_err(|error| error.to_string())
    };
    assert_eq!(read(4096.into()), Ok(Some(4096)));
    assert_eq!(
        [read("2 GiB".into()), read("3MB".into())],
        [Ok(Some(2 << 30)), Ok(Some(3_000_000))]
    );
    assert_eq!(read(().into()), Ok(None));
    for bad in [(-1).into(), "GiB".into(), "2 pints".into(), "99999999999 TiB".into()] {
        assert!(read(bad).unwrap_err().contains("a size such as 512 MiB"));
    }
}
