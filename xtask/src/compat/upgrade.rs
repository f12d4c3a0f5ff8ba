//! Upgrades a realm under load, one node at a time, and checks that nothing acknowledged is lost.
//!
//! One thread for each kind of [`Traffic`] goes round the nodes, with the old and the new command
//! line in turn. Its commands may fail while a node is down. Between two upgrades, every kind must
//! succeed through every node, and all that has been acknowledged must have arrived.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::site::{
    Mesh, Node, Process, RunningNode, await_members, make_realm, realm_settings, until,
};

/// How many events or messages one command sends.
const BATCH: usize = 20;
/// The pause between two commands of one thread.
const PACE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Traffic {
    /// QoS 0 events, for a subscriber at each node.
    Live,
    /// Stored events, for a subscriber at each node.
    Stored,
    /// Events with a replica and no subscriber, so that only the replica has a copy.
    Replicated,
    /// Stored events, for a group with a member at each node.
    Grouped,
    /// A call to the provider at each node.
    Calls,
    /// Messages to the queue of each node.
    Jobs,
}

const TRAFFIC: [Traffic; 6] = {
    use Traffic::*;
    [Live, Stored, Replicated, Grouped, Calls, Jobs]
};

/// A command that succeeded.
struct Ack {
    traffic: Traffic,
    node: &'static str,
    payloads: Vec<String>,
}

/// What the threads have seen so far.
#[derive(Default)]
struct History {
    acks: Vec<Ack>,
    received_jobs: Vec<String>,
    wrong_replies: Vec<String>,
    last_errors: BTreeMap<(Traffic, &'static str), String>,
}

struct Load<'a> {
    nodes: &'a [Node],
    /// The old and the new command line.
    clients: [Mesh; 2],
    /// These have one process for each node, which reconnects when that node restarts.
    subscribers: Vec<Process>,
    members: Vec<Process>,
    history: Mutex<History>,
    /// Whoever holds this keeps the group from being sent more events.
    group_gate: Mutex<()>,
    stopped: AtomicBool,
}

pub(super) fn check(folder: &Path, old: &Path, new: &Path) -> Result<()> {
    let nodes = [Node::new("n1")?, Node::new("n2")?, Node::new("n3")?];
    let old = make_realm(&Mesh::new(old, folder), &nodes)?;
    let new = old.using(new);
    let running = nodes.iter().map(|node| node.start(&old, &realm_settings(node, &nodes)));
    let running = running.collect::<Result<Vec<_>>>()?;
    await_members(&old, &nodes)?;

    let (mut subscribers, mut members, mut providers) = (Vec::new(), Vec::new(), Vec::new());
    for (node, client) in nodes.iter().zip([&old, &new, &old]) {
        let (name, client) = (node.name, client.at(node).with("MESH_RETRY_FOR", "10m"));
        client.run(&format!(
            "queue declare jobs.{name} --visibility-timeout 5s --max-deliveries 0"
        ))?;
        subscribers.push(client.start("sub events.* --from start", "")?);
        members.push(client.start("sub grouped --group workers --from start", "")?);
        providers.push(client.start(&format!("serve echo.{name}"), "")?);
    }
    let load = Load {
        nodes: &nodes,
        clients: [old, new],
        subscribers,
        members,
        history: Mutex::default(),
        group_gate: Mutex::default(),
        stopped: AtomicBool::new(false),
    };
    let running = thread::scope(|scope| {
        let load = &load;
        for traffic in TRAFFIC {
            scope.spawn(move || load.generate(traffic));
        }
        scope.spawn(|| load.receive_jobs());
        let running = load.upgrade(running);
        load.stopped.store(true, Ordering::Relaxed);
        running
    })?;
    load.final_check()?;
    drop((load, providers));
    running.into_iter().try_for_each(RunningNode::stop)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Load<'_> {
    /// Replaces each running node with a new one, and returns the new ones.
    fn upgrade(&self, old_nodes: Vec<RunningNode>) -> Result<Vec<RunningNode>> {
        self.settle().context("with only old nodes")?;
        let mut new_nodes = Vec::new();
        for (at, (node, running)) in self.nodes.iter().zip(old_nodes).enumerate() {
            let name = node.name;
            {
                // A member without gRPC's `Join` may lose the events that are on their way to it
                // when its node stops, so the group is drained first.
                let _paused = lock(&self.group_gate);
                self.await_group()?;
                running.stop()?;
            }
            self.await_replicas(at).with_context(|| format!("while {name} is down"))?;
            new_nodes.push(node.start(&self.clients[1], &realm_settings(node, self.nodes))?);
            await_members(&self.clients[0], self.nodes)?;
            self.settle().with_context(|| format!("after {name} was upgraded"))?;
            eprintln!("{name} is upgraded, and all that was acknowledged has arrived");
        }
        Ok(new_nodes)
    }

    /// Calls `step` with each node and command line in turn, until the load is stopped.
    fn go_round(&self, mut step: impl FnMut(usize, &Node, &Mesh)) {
        let turns = self.nodes.iter().cycle().zip(self.clients.iter().cycle()).enumerate();
        for (turn, (node, client)) in turns.take_while(|_| !self.stopped.load(Ordering::Relaxed)) {
            step(turn, node, &client.at(node).with("MESH_RETRY_FOR", "1s"));
            thread::sleep(PACE);
        }
    }

    fn generate(&self, traffic: Traffic) {
        self.go_round(|turn, node, client| {
            let _gate = (traffic == Traffic::Grouped).then(|| lock(&self.group_gate));
            let label = format!("{traffic:?}-{}-{turn}", node.name);
            match self.send(traffic, node, client, &label) {
                Ok(payloads) => {
                    lock(&self.history).acks.push(Ack { traffic, node: node.name, payloads });
                }
                Err(error) => {
                    let error = format!("{error:#}");
                    lock(&self.history).last_errors.insert((traffic, node.name), error);
                }
            }
        });
    }

    /// Sends one batch through `node`, and returns its payloads if all were acknowledged.
    fn send(
        &self,
        traffic: Traffic,
        node: &Node,
        client: &Mesh,
        label: &str,
    ) -> Result<Vec<String>> {
        let batch = |line: &str, label: &str| -> Result<Vec<String>> {
            let payloads: Vec<_> = (0..BATCH).map(|number| format!("{label}-{number}")).collect();
            client.start(line, &payloads.join("\n"))?.finish()?;
            Ok(payloads)
        };
        let others = self.nodes.iter().map(|other| other.name).filter(|name| *name != node.name);
        match traffic {
            Traffic::Live => batch("pub events.live --qos 0", label),
            Traffic::Stored => batch("pub events.stored", label),
            Traffic::Replicated => batch("pub replicated --replicas 2", label),
            Traffic::Grouped => batch("pub grouped", label),
            Traffic::Calls => {
                for name in others {
                    let reply = client.run(&format!("call echo.{name} {label} --timeout 5s"))?;
                    if reply != label {
                        lock(&self.history).wrong_replies.push(format!("{reply:?} to {label:?}"));
                    }
                }
                Ok(vec![label.into()])
            }
            Traffic::Jobs => {
                let send =
                    |name| batch(&format!("queue send jobs.{name}"), &format!("{label}-{name}"));
                Ok(others.map(send).collect::<Result<Vec<_>>>()?.concat())
            }
        }
    }

    fn receive_jobs(&self) {
        self.go_round(|turn, _, client| {
            // Each round of the nodes is for one queue, so every node receives from every queue.
            let queue = self.nodes[turn / self.nodes.len() % self.nodes.len()].name;
            // A job that was printed counts as received, even if the command fails afterwards.
            let lines = client
                .start(&format!("queue receive jobs.{queue} --max 1000 --ack"), "")
                .and_then(|mut process| process.wait().and_then(|_| process.lines()));
            lock(&self.history).received_jobs.extend(payloads(lines.unwrap_or_default()));
        });
    }

    /// The payloads of one kind that have been acknowledged so far.
    fn acknowledged(&self, traffic: Traffic) -> Vec<String> {
        let history = lock(&self.history);
        let acks = history.acks.iter().filter(|ack| ack.traffic == traffic);
        acks.flat_map(|ack| ack.payloads.clone()).collect()
    }

    /// Waits until every kind of traffic has succeeded anew through every node, and until all that
    /// was acknowledged by then has arrived.
    fn settle(&self) -> Result<()> {
        let earlier = lock(&self.history).acks.len();
        for (traffic, node) in TRAFFIC.iter().flat_map(|t| self.nodes.iter().map(|n| (*t, n.name)))
        {
            until(|| self.progressed(earlier, traffic, node))?;
        }
        let stored = self.acknowledged(Traffic::Stored);
        for (node, subscriber) in self.nodes.iter().zip(&self.subscribers) {
            until(|| all_arrived(&stored, &payloads(subscriber.lines()?)))
                .with_context(|| format!("the subscriber at {}", node.name))?;
        }
        let jobs = self.acknowledged(Traffic::Jobs);
        until(|| all_arrived(&jobs, &lock(&self.history).received_jobs)).context("the queues")?;
        self.await_group()
    }

    /// Checks that `traffic` has succeeded through `node` since the first `earlier` commands.
    /// QoS 0 events have no acknowledgement, so one of them must have reached each subscriber.
    fn progressed(&self, earlier: usize, traffic: Traffic, node: &'static str) -> Result<()> {
        let history = lock(&self.history);
        let acks = history.acks[earlier..].iter();
        let acks = acks.filter(|ack| ack.traffic == traffic && ack.node == node);
        let sent: BTreeSet<_> = acks.flat_map(|ack| &ack.payloads).collect();
        if sent.is_empty() {
            let error = history.last_errors.get(&(traffic, node));
            bail!("{traffic:?} traffic fails through {node}: {}", error.map_or("it hangs", |e| e));
        }
        if traffic == Traffic::Live {
            for (Node { name, .. }, subscriber) in self.nodes.iter().zip(&self.subscribers) {
                let arrived = payloads(subscriber.lines()?).iter().any(|one| sent.contains(one));
                ensure!(arrived, "no QoS 0 event from {node} reaches the subscriber at {name}");
            }
        }
        Ok(())
    }

    fn await_group(&self) -> Result<()> {
        let sent = self.acknowledged(Traffic::Grouped);
        until(|| {
            let lines = self.members.iter().map(Process::lines).collect::<Result<Vec<_>>>()?;
            all_arrived(&sent, &payloads(lines.concat()))
        })
        .context("the group")
    }

    /// Waits until the other nodes replay the replicated events of the node that is down.
    fn await_replicas(&self, down: usize) -> Result<()> {
        let sent = self.acknowledged(Traffic::Replicated);
        for (_, node) in self.nodes.iter().enumerate().filter(|(at, _)| *at != down) {
            until(|| all_arrived(&sent, &replay(&self.clients[0].at(node), "replicated")?))
                .with_context(|| format!("the replay at {}", node.name))?;
        }
        Ok(())
    }

    /// Checks the whole history, once the threads have stopped.
    fn final_check(&self) -> Result<()> {
        let topics = [
            (Traffic::Stored, "events.stored"),
            (Traffic::Replicated, "replicated"),
            (Traffic::Grouped, "grouped"),
        ];
        for (node, subscriber) in self.nodes.iter().zip(&self.subscribers) {
            for (traffic, topic) in topics {
                let replayed = replay(&self.clients[0].at(node), topic)?;
                all_arrived(&self.acknowledged(traffic), &replayed)
                    .with_context(|| format!("the replay of {topic} at {}", node.name))?;
            }
            no_duplicates(&payloads(subscriber.lines()?))
                .with_context(|| format!("the subscriber at {}", node.name))?;
        }
        if let Some(reply) = lock(&self.history).wrong_replies.first() {
            bail!("a provider that echoes replied {reply}");
        }
        let counts = TRAFFIC.map(|kind| format!("{kind:?} {}", self.acknowledged(kind).len()));
        eprintln!("sent: {}", counts.join(", "));
        Ok(())
    }
}

fn replay(client: &Mesh, topic: &str) -> Result<Vec<String>> {
    Ok(payloads(client.run(&format!("replay {topic}"))?.lines().map(String::from).collect()))
}

/// Takes the payloads from printed events or jobs, where they are the last word of each line.
fn payloads(lines: Vec<String>) -> Vec<String> {
    lines.iter().filter_map(|line| line.rsplit(' ').next()).map(String::from).collect()
}

fn all_arrived(acknowledged: &[String], arrived: &[String]) -> Result<()> {
    let arrived: BTreeSet<_> = arrived.iter().collect();
    let lost: Vec<_> = acknowledged.iter().filter(|payload| !arrived.contains(payload)).collect();
    match lost.first() {
        Some(first) => bail!("{} of {} are lost, first {first}", lost.len(), acknowledged.len()),
        None => Ok(()),
    }
}

fn no_duplicates(arrived: &[String]) -> Result<()> {
    let mut seen = BTreeSet::new();
    match arrived.iter().find(|payload| !seen.insert(*payload)) {
        Some(duplicate) => bail!("{duplicate} came twice"),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_or_repeated_payload_is_named() {
        let sent = ["a", "b", "c"].map(String::from);
        let arrived = payloads(["topic c", "receipt 1 a", "topic c"].map(String::from).into());
        let lost = all_arrived(&sent, &arrived).unwrap_err();
        assert_eq!(lost.to_string(), "1 of 3 are lost, first b");
        assert_eq!(no_duplicates(&arrived).unwrap_err().to_string(), "c came twice");
        // A command that failed may still have stored its events, so more may arrive.
        all_arrived(&sent[..1], &arrived).unwrap();
        no_duplicates(&sent).unwrap();
    }
}
