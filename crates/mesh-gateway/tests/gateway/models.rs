//! Compares decisions and aggregates with plain models.

use std::collections::BTreeMap;

use mesh_gateway::{Aggregator, Decision};
use mesh_wire::Pattern;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::Value;

use crate::support::*;

const PATTERN: &str = r"[xy*](\.[xy*]){0,2}(\.\*\*)?";

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(128) })]

    #[test]
    fn a_name_crosses_if_a_rule_allows_it_and_none_denies_it(
        allowed in vec(PATTERN, 0..4),
        denied in vec(PATTERN, 0..3),
        topics in vec(r"[xy](\.[xy]){0,3}", 8),
    ) {
        let full = |list: &[String]| list.iter().map(|it| format!("a.{it}")).collect::<Vec<_>>();
        let rules = format!("allowed_topics: {:?}\ndenied_topics: {:?}", full(&allowed), full(&denied));
        let route = route("a", "b", &rules);
        for topic in topics {
            let name = name(&format!("a/{topic}"));
            let any = |list: &[String]| list.iter().any(|it| Pattern::new(it).unwrap().matches(name.topic()));
            let expected = any(&allowed) && !any(&denied);
            prop_assert_eq!(matches!(route.decide(&name), Decision::Crosses(_)), expected);
            prop_assert_eq!(route.could_export(&name), expected);
            let lists = [route.raw_inputs(), route.outputs()];
            prop_assert!(!expected || lists.iter().all(|list| list.iter().any(|it| it.contains(&name))));
        }
    }

    /// Readings come in any order, and windows are closed and checkpointed at any time.
    #[test]
    fn the_results_of_a_window_add_up_to_its_readings(
        steps in vec((0..60_u64, 0..100_u64, prop::option::weighted(0.3, 0..70_u64)), 1..40),
    ) {
        let route = route("a", "b", "aggregations: [{from: a.x, to: b.x, window: 10s, fields: [value]}]");
        let name = name("a/x");
        let Decision::Feeds(feeds) = route.decide(&name) else { panic!("a/x feeds nothing") };
        let (mut windows, mut results, mut expected) = (Aggregator::default(), Vec::new(), BTreeMap::new());
        for (second, value, close_at) in steps {
            windows.add(&route, &feeds, &name, second * 1_000_000, value.to_string().as_bytes()).unwrap();
            let (count, sum) = expected.entry(format!("1970-01-01T00:00:{}0.000Z", second / 10)).or_insert((0, 0.0));
            (*count, *sum) = (*count + 1, *sum + value as f64);
            if let Some(second) = close_at {
                results.extend(windows.close(&route, second * 1_000_000).aggregates);
                windows = serde_json::from_str(&serde_json::to_string(&windows).unwrap()).unwrap();
            }
        }
        results.extend(windows.close(&route, u64::MAX).aggregates);

        let mut found = BTreeMap::new();
        for result in results {
            let result: Value = serde_json::from_slice(&result.payload).unwrap();
            let start = result["window_start"].as_str().unwrap().to_owned();
            prop_assert!(!found.contains_key(&start) || result["partial"] == true);
            let (count, sum) = found.entry(start).or_insert((0, 0.0));
            *count += result["count"].as_u64().unwrap();
            *sum += result["fields"]["value"]["sum"].as_f64().unwrap();
        }
        prop_assert_eq!(found, expected);
    }
}
