//! Declaring, receiving and finishing.

use futures_util::future::join_all;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn competing_consumers_at_any_node_get_each_message_once() {
    for mode in BOTH_MODES {
        let farm = Farm::new(mode);
        let [a, b] = farm.nodes(patient).await;
        let diskless = start(farm.realm.builder("diskless").seed(a.local_address())).await;
        assert!(matches!(
            jobs(&diskless).declare(QueueOptions::new()).await,
            Err(QueueError::NoStorage)
        ));
        declare(&a, QueueOptions::new()).await;
        assert!(!jobs(&b).declare(QueueOptions::new().max_deliveries(9)).await.unwrap());
        let options = jobs(&diskless).status().await.unwrap().options;
        assert_eq!(
            (options.max_deliveries, options.visibility_timeout),
            (Some(9), Some(60 * MINUTE))
        );

        let queues = [&a, &b, &diskless].map(jobs);
        let sending =
            join_all((0..600).map(async |n| queues[n % 3].send(n.to_string()).await.unwrap()));
        let (sent, taken) =
            tokio::join!(sending, join_all(queues.iter().map(|queue| drain(queue, 200))));
        let mut taken = taken.concat();
        taken.sort_unstable();
        assert!(sent == [Sent::Enqueued; 600] && taken.into_iter().eq(0..600));
        assert_eq!(counts(&queues[1]).await, (0, 0));
        let listed = b.list_queues("**").await.unwrap();
        assert_eq!(
            listed.iter().map(|info| (info.name.as_str(), &info.nodes[..])).collect::<Vec<_>>(),
            [("jobs", &[a.id()][..]), ("jobs.dead", &[a.id()])]
        );
    }
}

#[tokio::test]
async fn a_message_that_is_not_acknowledged_comes_again_and_then_goes_to_the_dead_letter_queue() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b] = farm.nodes(patient).await;
    let (here, there) = (declare(&a, QueueOptions::new().max_deliveries(3)).await, jobs(&b));
    there.send("").await.unwrap();
    let first = [take(&there).await];
    assert_eq!(there.receive(1, NOW).await.unwrap(), []);
    // A receipt is good at any node.
    assert_eq!(here.nack(&first, NOW).await.unwrap(), 1);
    let second = [take(&there).await];
    assert_eq!((there.ack(&first).await.unwrap(), counts(&here).await), (0, (0, 1)));
    assert_eq!(there.extend(&second, Duration::from_millis(1)).await.unwrap(), 1);
    let third = [take(&there).await];
    assert_eq!([&first, &second, &third].map(|[job]| job.deliveries()), [1, 2, 3]);
    there.extend(&third, Duration::from_millis(1)).await.unwrap();
    let dead = take(&b.queue("jobs.dead").unwrap()).await;
    assert_eq!(
        (&dead.payload()[..], dead.deliveries(), counts(&here).await),
        (&b""[..], 1, (0, 0))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_cancelled_receive_took_comes_back_at_once_and_uncounted() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b] = farm.nodes(patient).await;
    let here = declare(&a, QueueOptions::new()).await;
    for queue in [jobs(&b), jobs(&a)] {
        // The receive is no longer polled by the time that it has a message.
        let mut receive = Box::pin(queue.receive(1, MINUTE));
        while counts(&here).await != (0, 1) {
            here.ack(&here.receive(1, NOW).await.unwrap()).await.unwrap();
            assert!(tokio::time::timeout(Duration::from_millis(200), &mut receive).await.is_err());
            here.send("1").await.unwrap();
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        drop(receive);
        let job = [take(&queue).await];
        assert_eq!((job[0].deliveries(), queue.ack(&job).await.unwrap()), (1, 1));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn declarations_messages_counts_and_receipts_outlast_a_restart_and_a_deletion_does_too() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [b, a] = farm.nodes(patient).await;
    declare(&a, QueueOptions::new()).await.send_all(payloads(0..4)).await.unwrap();
    let queue = jobs(&b);
    let taken = queue.receive(3, NOW).await.unwrap();
    queue.ack(&taken[..1]).await.unwrap();
    queue.nack(&taken[1..2], NOW).await.unwrap();
    stop(&a, &b).await;
    assert!(matches!(queue.receive(1, NOW).await, Err(QueueError::Unavailable(_))));
    assert!(matches!(queue.ack(&taken[2..]).await, Err(QueueError::Unavailable(_))));

    let (after, a) = tokio::join!(queue.receive(9, MINUTE), farm.node("n1", Some(&b)));
    assert_eq!(
        after.unwrap().iter().map(|job| (number(job), job.deliveries())).collect::<Vec<_>>(),
        [(1, 2), (3, 1)]
    );
    assert_eq!(queue.ack(&taken).await.unwrap(), 1);
    queue.delete().await.unwrap();
    a.shutdown().await;
    let a = farm.node("n1", Some(&b)).await;
    assert_eq!(a.list_queues("**").await.unwrap(), []);
    assert_eq!(counts(&declare(&a, QueueOptions::new()).await).await, (0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn finished_messages_leave_the_disk_and_an_unfinished_one_never_does() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let a = farm.node("a", None).await;
    let queue = declare(&a, QueueOptions::new()).await;
    queue.send("7").await.unwrap();
    let held = [take(&queue).await];
    let size = || {
        let files = std::fs::read_dir(farm.dir("a/realms/com.acme/queues")).unwrap();
        files.filter_map(|file| file.ok()?.metadata().ok()).map(|file| file.len()).sum::<u64>()
    };
    let (mut sent, payload) = (0, Bytes::from(format!("{}1", " ".repeat(500_000))));
    while sent < 24 << 20 || size() > 8 << 20 {
        queue.send(payload.clone()).await.unwrap();
        drain(&queue, 1).await;
        sent += payload.len();
        assert!(sent < 400 << 20);
    }
    a.shutdown().await;
    let queue = jobs(&farm.node("a", None).await);
    assert_eq!((counts(&queue).await, queue.nack(&held, NOW).await.unwrap()), ((0, 1), 1));
    assert_eq!(drain(&queue, 1).await, [7]);
}

#[tokio::test]
async fn damage_takes_only_the_message_that_it_hit() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let a = farm.node("a", None).await;
    let queue = declare(&a, QueueOptions::new()).await;
    for payload in ["1", "the-one-that-is-hit", "3"] {
        queue.send(payload).await.unwrap();
    }
    a.shutdown().await;
    farm.damage("a", "queues", "the-one-that-is-hit");
    assert_eq!(drain(&jobs(&farm.node("a", None).await), 2).await, [1, 3]);
}

#[tokio::test]
async fn bad_input_is_refused() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a] = farm.nodes(|builder| builder.configure_queues(|queues| queues.max_queues = 3)).await;
    let (queue, other) = (declare(&a, QueueOptions::new()).await, a.queue("other").unwrap());
    let largest = vec![b' '; a.max_message_size() - 256];
    let errors = [
        other.send("").await.map(drop),
        other.declare(QueueOptions::new()).await.map(drop),
        a.queue("$queue.jobs").map(drop),
        a.queue("x".repeat(241)).unwrap().declare(QueueOptions::new()).await.map(drop),
        queue.declare(QueueOptions::new().visibility_timeout(NOW)).await.map(drop),
        queue.receive(0, NOW).await.map(drop),
        queue.ack(&["forged"]).await.map(drop),
        queue.send_all(payloads(0..1001)).await.map(drop),
        queue.send([&largest[..], b" "].concat()).await.map(drop),
        queue.clone().in_realm("com.other").unwrap().send("").await.map(drop),
    ];
    let invalid = "invalid_request";
    assert_eq!(
        errors.map(|outcome| outcome.unwrap_err().code()),
        [
            "not_found",
            "limit_reached",
            "invalid_name",
            invalid,
            invalid,
            invalid,
            invalid,
            invalid,
            "too_large",
            "cross_realm_forbidden"
        ]
    );
    queue.send(largest.clone()).await.unwrap();
    assert!(*take(&queue).await.payload() == largest);
}
