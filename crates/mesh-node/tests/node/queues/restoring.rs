//! Nodes that start from an old backup.

use std::path::Path;

use super::*;

/// Replaces the folder `to` with a copy of `from`.
pub(crate) fn copy_folder(from: &Path, to: &Path) {
    let _ = std::fs::remove_dir_all(to);
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.file_type().unwrap().is_dir() {
            true => copy_folder(&entry.path(), &to.join(entry.file_name())),
            false => _ = std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap(),
        }
    }
}

/// Leaves a stopped node's queues as a run with a clock that was a day ahead would.
fn run_a_day_ahead(farm: &Farm, node: &Node) {
    let dir = farm.dir(node.name().as_str()).join("realms/com.acme/queues");
    let log = mesh_log::Log::open(dir, node.id(), Default::default()).unwrap();
    let time = mesh_log::now() + 86_400_000_000;
    let mut deletion = mesh_log::NewRecord::new("queues".parse().unwrap(), "", time);
    deletion.key = Some(vec![1, 2, 0].into());
    log.append(deletion).unwrap().wait().unwrap();
}

#[tokio::test]
async fn a_restored_outbox_repeats_nothing_and_loses_no_new_send_whatever_the_clock_did() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [host, sender] = farm.nodes(patient).await;
    let restart = async |name, seed| start(patient(farm.builder(name, seed))).await;
    declare(&host, QueueOptions::new()).await;
    jobs(&sender).send("0").await.unwrap();
    stop(&host, &sender).await;
    assert_eq!(jobs(&sender).send("1").await.unwrap(), Sent::Stored);
    sender.shutdown().await;
    copy_folder(&farm.dir("n1"), &farm.dir("backup"));

    run_a_day_ahead(&farm, &sender);
    let host = restart("n0", None).await;
    let sender = restart("n1", Some(&host)).await;
    jobs(&sender).send("2").await.unwrap();
    assert_eq!(drain(&jobs(&host), 3).await, [0, 1, 2]);
    stop(&sender, &host).await;

    copy_folder(&farm.dir("backup"), &farm.dir("n1"));
    let sender = restart("n1", Some(&host)).await;
    jobs(&sender).send_all(payloads(3..5)).await.unwrap();
    listed(&sender, 1, 0).await;
    assert_eq!(counts(&jobs(&host)).await, (2, 0));
    assert_eq!(drain(&jobs(&host), 2).await, [3, 4]);
}

#[tokio::test]
async fn a_restored_queue_takes_new_sends_and_no_later_receipt_finishes_them() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [sender, host] = farm.nodes(patient).await;
    let restart = async || start(patient(farm.builder("n1", Some(&sender)))).await;
    declare(&host, QueueOptions::new()).await;
    jobs(&sender).send("0").await.unwrap();
    stop(&host, &sender).await;
    copy_folder(&farm.dir("n1"), &farm.dir("backup"));

    let host = restart().await;
    jobs(&host).send("1").await.unwrap();
    let lost = jobs(&host).receive(2, MINUTE).await.unwrap();
    stop(&host, &sender).await;

    copy_folder(&farm.dir("backup"), &farm.dir("n1"));
    let host = restart().await;
    jobs(&sender).send("2").await.unwrap();
    listed(&sender, 1, 0).await;
    let taken = jobs(&host).receive(9, MINUTE).await.unwrap();
    assert_eq!(taken.iter().map(number).collect::<Vec<_>>(), [0, 2]);
    assert_eq!(jobs(&host).ack(&lost).await.unwrap(), 0);
    assert_eq!(counts(&jobs(&host)).await, (0, 2));
}
