//! `Publish` and `PublishStream`.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use mesh_ingress::{Caller, RequestError};
use mesh_proto::convert::{self, ReceiptCodec};
use mesh_proto::v1::{self as proto, outcome};
use mesh_pubsub::{Ack, Message, Receipt};
use mesh_wire::Topic;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::task::AbortOnDropHandle;
use tonic::Streaming;

use super::support::{Responses, unreadable};
use crate::problem::Problem;

/// Reading of a stream pauses while this many batches, or this many messages, await their response.
const MAX_BATCHES: usize = 1024;
const MAX_OUTCOMES: usize = 16_384;

/// Converts one message of a batch. `topic` holds the topic of the previous message, which is
/// reused if this one repeats it or, in a `compact` batch, leaves it out.
#[inline]
fn message(
    from: proto::Message,
    topic: &mut Option<Topic>,
    compact: bool,
) -> Result<Message, RequestError> {
    let kept = topic
        .take()
        .filter(|kept| if from.topic.is_empty() { compact } else { *kept == *from.topic });
    let topic = topic.insert(kept.map_or_else(|| Topic::new(&from.topic), Ok)?).clone();
    let mut message = Message::to(topic, from.payload).headers(convert::headers(&from.headers)?);
    message.replicas = from.replicas.map(|count| count.try_into().unwrap_or(u8::MAX));
    (message.key, message.idempotency_key) = (from.key, from.idempotency_key);
    (message.stamp, message.sign) = (from.stamp.map(Into::into), from.sign);
    mesh_ingress::with_qos(message, from.qos)
}

pub(super) async fn all(
    caller: &Caller,
    request: proto::PublishRequest,
) -> Result<proto::PublishResponse, Problem> {
    let mut topic = None;
    let messages = request.messages.into_iter().map(move |from| {
        let mut message = message(from, &mut topic, false)?;
        message.headers = caller.traced(message.headers);
        Ok(message)
    });
    let receipts = caller.publish_all(messages).await?;
    Ok(proto::PublishResponse {
        receipts: receipts
            .iter()
            .map(|receipt| ReceiptCodec::default().write(receipt, false))
            .collect(),
    })
}

/// How far the publishing of one message has got.
enum Progress {
    Done(Result<Receipt, RequestError>),
    Storing(Ack),
}

/// A batch whose messages have been handed to the realm in order, and may still be on their way to
/// disk.
struct Batch {
    /// For each message that may need an outcome: its index, whether its receipt is wanted, and its
    /// progress.
    outcomes: Vec<(u32, bool, Progress)>,
    compact: bool,
    _permit: Option<OwnedSemaphorePermit>,
}

pub(super) fn stream(
    caller: Caller,
    requests: Streaming<proto::PublishStreamRequest>,
) -> Result<Responses<proto::PublishStreamResponse>, Problem> {
    let (end, (sender, batches)) = (caller.open_stream()?, mpsc::channel(MAX_BATCHES));
    // The error that ends the stream is queued behind the batches that were already read, so that
    // those are still answered.
    let task = AbortOnDropHandle::new(tokio::spawn(async move {
        let outcome = tokio::select! {
            biased;
            error = end => Err(Problem(error)),
            outcome = take_batches(&caller, requests, &sender) => outcome,
        };
        if let Err(problem) = outcome {
            let _ = sender.send(Err(problem)).await;
        }
    }));
    let answers = stream::unfold((batches, task), |(mut batches, task)| async move {
        let answer = match batches.recv().await? {
            Ok(batch) => answer(batch).await,
            Err(problem) => Err(problem),
        };
        Some((answer.map_err(Into::into), (batches, task)))
    });
    Ok(answers.boxed())
}

async fn take_batches(
    caller: &Caller,
    mut requests: Streaming<proto::PublishStreamRequest>,
    batches: &mpsc::Sender<Result<Batch, Problem>>,
) -> Result<(), Problem> {
    let permits = Arc::new(Semaphore::new(MAX_OUTCOMES));
    while let Some(request) = requests.message().await.map_err(|status| unreadable(&status))? {
        let (mut outcomes, mut topic, compact) = (Vec::new(), None, request.compact);
        for (index, from) in (0..).zip(request.messages) {
            let wanted = !from.no_receipt;
            let progress = match message(from, &mut topic, compact) {
                Ok(message) if message.is_stored() => {
                    match caller.pubsub().publish_pipelined(message).await {
                        Ok(ack) => Progress::Storing(ack),
                        Err(error) => Progress::Done(Err(error.into())),
                    }
                }
                Ok(message) => Progress::Done(
                    caller.pubsub().publish_message(message).await.map_err(Into::into),
                ),
                Err(error) => Progress::Done(Err(error)),
            };
            if wanted || !matches!(progress, Progress::Done(Ok(_))) {
                outcomes.push((index, wanted, progress));
            }
        }
        let _permit =
            permits.clone().acquire_many_owned(outcomes.len().min(MAX_OUTCOMES) as u32).await.ok();
        if batches.send(Ok(Batch { outcomes, compact, _permit })).await.is_err() {
            break;
        }
    }
    Ok(())
}

async fn answer(batch: Batch) -> Result<proto::PublishStreamResponse, Problem> {
    let (mut outcomes, mut receipts) =
        (Vec::with_capacity(batch.outcomes.len()), ReceiptCodec::default());
    for (index, wanted, progress) in batch.outcomes {
        let outcome = match progress {
            Progress::Done(outcome) => outcome,
            Progress::Storing(ack) => ack.await.map_err(Into::into),
        };
        let result = match outcome {
            Ok(_) if !wanted => continue,
            Ok(receipt) => outcome::Result::Receipt(receipts.write(&receipt, batch.compact)),
            // The node is at fault and not the message, so the stream ends, and the publisher moves
            // to another node.
            Err(error) if error.code() == "unavailable" => return Err(error.into()),
            Err(error) => outcome::Result::Error(proto::Fault {
                code: error.code().into(),
                message: error.detail().into(),
            }),
        };
        outcomes.push(proto::Outcome { index, result: Some(result) });
    }
    Ok(proto::PublishStreamResponse { outcomes })
}
