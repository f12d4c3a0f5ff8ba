//! The outbox, and queues that two nodes hold.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn sends_to_a_queue_out_of_reach_outlast_a_restart_and_arrive_in_order() {
    for mode in BOTH_MODES {
        let farm = Farm::new(mode);
        let [c, a, b] = farm.nodes(patient).await;
        declare(&a, QueueOptions::new()).await;
        assert_eq!(jobs(&b).send_all(payloads(0..10)).await.unwrap(), Sent::Enqueued);
        stop(&a, &b).await;
        for first in [10, 1000] {
            assert_eq!(
                jobs(&b).send_all(payloads(first..first + 990)).await.unwrap(),
                Sent::Stored
            );
        }
        b.shutdown().await;
        let b = farm.node("n2", Some(&c)).await;
        jobs(&b).send_all(payloads(1990..2000)).await.unwrap();
        listed(&b, 0, 1990).await;
        let _a = farm.node("n1", Some(&c)).await;
        assert!(drain(&jobs(&c), 2000).await.into_iter().eq(0..2000));
        listed(&b, 1, 0).await;
        assert_eq!(counts(&jobs(&c)).await, (0, 0));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outbox_that_never_learnt_of_its_delivery_enqueues_nothing_twice() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [c, a, b] = farm.nodes(patient).await;
    declare(&a, QueueOptions::new()).await;
    jobs(&b).send("0").await.unwrap();
    stop(&a, &b).await;
    jobs(&b).send_all(payloads(1..5)).await.unwrap();
    b.shutdown().await;
    let (log, copy) = (farm.dir("n2/realms/com.acme/queues"), farm.dir("copy"));
    std::fs::create_dir(&copy).unwrap();
    for file in std::fs::read_dir(&log).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), copy.join(file.file_name())).unwrap();
    }
    let (a, b) = (farm.node("n1", Some(&c)).await, farm.node("n2", Some(&c)).await);
    jobs(&b).send("5").await.unwrap();
    assert_eq!(drain(&jobs(&c), 6).await, [0, 1, 2, 3, 4, 5]);
    tokio::join!(a.shutdown(), b.shutdown());

    std::fs::remove_dir_all(&log).unwrap();
    std::fs::rename(copy, log).unwrap();
    let (_a, b) = (farm.node("n1", Some(&c)).await, farm.node("n2", Some(&c)).await);
    jobs(&b).send("6").await.unwrap();
    assert_eq!(drain(&jobs(&c), 1).await, [6]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_queue_refuses_a_sender_who_waits_and_gets_stored_sends_once_it_has_room() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [b, a] = farm.nodes(patient).await;
    let (here, there) = (declare(&a, QueueOptions::new().max_messages(3)).await, jobs(&b));
    there.send_all(payloads(0..2)).await.unwrap();
    for queue in [&here, &there] {
        assert!(matches!(queue.send_all(payloads(90..92)).await, Err(QueueError::Full(_))));
        assert!(matches!(queue.send_all(payloads(90..94)).await, Err(QueueError::TooLarge(_))));
    }
    listed(&b, 1, 0).await;

    stop(&a, &b).await;
    // The third can never fit, and must not hold up the fourth.
    for numbers in [2..3, 3..5, 50..54, 5..6] {
        assert_eq!(there.send_all(payloads(numbers)).await.unwrap(), Sent::Stored);
    }
    let _a = farm.node("n1", Some(&b)).await;
    bounded(async {
        while !b.list_queues("jobs").await.unwrap()[0]
            .refusal
            .as_ref()
            .is_some_and(|why| why.contains("is full"))
        {
            tokio::task::yield_now().await;
        }
    })
    .await;
    assert!(matches!(there.send("90").await, Err(QueueError::Full(_))));
    assert_eq!(drain(&there, 6).await, [0, 1, 2, 3, 4, 5]);
    bounded(async {
        while b.list_queues("jobs.refused").await.unwrap().is_empty() {
            tokio::task::yield_now().await;
        }
    })
    .await;
    assert_eq!(drain(&b.queue("jobs.refused").unwrap(), 4).await, [50, 51, 52, 53]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_name_that_two_nodes_declared_is_one_queue_and_strands_nothing() {
    for mode in BOTH_MODES {
        let farm = Farm::new(mode);
        let [c, a, b] = farm.nodes(patient).await;
        declare(&a, QueueOptions::new()).await;
        let queue = jobs(&c);
        queue.send_all(payloads(0..10)).await.unwrap();
        tokio::join!(stop(&a, &b), stop(&a, &c));
        assert_eq!(queue.send_all(payloads(10..20)).await.unwrap(), Sent::Stored);
        declare(&b, QueueOptions::new()).await;
        listed(&c, 1, 0).await;

        let a = farm.node("n1", Some(&c)).await;
        for node in [&a, &c] {
            listed(node, 2, 0).await;
        }
        jobs(&a).send_all(payloads(20..30)).await.unwrap();
        queue.send_all(payloads(30..40)).await.unwrap();
        assert_eq!(counts(&queue).await, (40, 0));
        let mut numbers = drain(&queue, 40).await;
        numbers.sort_unstable();
        assert!(numbers.into_iter().eq(0..40));
        queue.delete().await.unwrap();
        listed(&c, 0, 0).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sends_that_a_lost_node_may_have_go_to_another_only_after_the_failover_time() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [b, a, c] = farm.nodes(patient).await;
    declare(&a, QueueOptions::new()).await;
    assert_eq!(jobs(&c).send("0").await.unwrap(), Sent::Enqueued);
    tokio::join!(stop(&a, &b), stop(&a, &c));
    jobs(&c).send("1").await.unwrap();
    // After a restart the outbox cannot know how far it had come.
    c.shutdown().await;
    let queue = declare(&b, QueueOptions::new()).await;
    let c = start(patient(farm.builder("n2", Some(&b)))).await;
    assert_eq!((jobs(&c).send("2").await.unwrap(), counts(&queue).await), (Sent::Stored, (0, 0)));
    c.shutdown().await;
    let _c =
        start(farm.builder("n2", Some(&b)).configure_queues(|queues| queues.failover = NOW)).await;
    assert_eq!(drain(&queue, 2).await, [1, 2]);
}
