//! The order of a subscription's history across origins.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn history_is_merged_by_time_even_when_little_of_it_fits_in_memory() {
    // The smallest queue holds a few dozen of these events.
    for queue in [8 << 20, 16 << 10] {
        let farm = Farm::new(DirectoryMode::Gossip);
        let small =
            |builder: NodeBuilder| builder.configure(|realm| realm.subscription_queue = queue);
        let nodes: [Node; 3] = farm.nodes(small).await;
        for round in 0..60 {
            store(&nodes[round as usize % 3], "t", round * 10..(round + 1) * 10).await;
        }
        let mut events = subscribe_at(&nodes[1], "t", Start::Beginning).await;
        expect_numbers(&mut events, 0..305).await;
        let mut resumed =
            subscribe_at(&nodes[2], "t", Start::Cursor(events.cursor().clone())).await;
        expect_numbers(&mut events, 305..600).await;
        expect_numbers(&mut resumed, 305..600).await;

        for (number, node) in (600..).zip(&nodes) {
            store(node, "t", number..number + 1).await;
            expect_numbers(&mut events, number..number + 1).await;
            expect_numbers(&mut resumed, number..number + 1).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn events_that_are_stored_while_history_is_merged_follow_it_with_none_missed_or_repeated() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b, reader] = farm.nodes(|builder| builder).await;
    tokio::join!(store(&a, "t.a", 0..5000), store(&b, "t.b", 0..5000));
    let reading = async {
        let (mut events, mut expected) =
            (subscribe_at(&reader, "t.*", Start::Beginning).await, [0, 0]);
        while expected != [8000, 8000] {
            let event = next(&mut events).await;
            let expected = &mut expected[usize::from(event.topic() == "t.b")];
            assert_eq!(number(&event), *expected);
            *expected += 1;
        }
    };
    tokio::join!(reading, store(&a, "t.a", 5000..8000), store(&b, "t.b", 5000..8000));
}
