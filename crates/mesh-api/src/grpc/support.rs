//! What the handlers of all gRPC methods use.

use std::pin::Pin;
use std::task::Poll;

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, Stream};
use mesh_ingress::{RequestError, Reservation};
use tonic::{Response, Status};

use crate::problem::Problem;

/// The result of a method.
pub(super) type Answer<T> = Result<Response<T>, Status>;
/// The responses of a streaming method.
pub(super) type Responses<T> = BoxStream<'static, Result<T, Status>>;

/// Implements methods of a generated server trait by calling the `async fn`s of the same names that
/// `$service` itself has.
///
/// This does the job of `#[async_trait]`, and compiles much faster. That attribute boxes each future
/// in a function with lifetime bounds, where rustc does not cache its proof that the node's types are
/// `Send`, and so proves it again for every method. Here an inner function with no bounds boxes it.
macro_rules! delegate_methods {
    ($service:ty { $($method:ident($request:ty) -> $response:ty;)* }) => {
        $(fn $method<'service, 'future>(
            &'service self,
            request: tonic::Request<$request>,
        ) -> futures_util::future::BoxFuture<'future, Answer<$response>>
        where
            'service: 'future,
            Self: 'future,
        {
            fn boxed(
                service: &$service,
                request: tonic::Request<$request>,
            ) -> futures_util::future::BoxFuture<'_, Answer<$response>> {
                Box::pin(<$service>::$method(service, request))
            }
            boxed(self, request)
        })*
    };
}
pub(super) use delegate_methods;

/// Makes a response that counts against its client's budget until it has been written.
pub(super) fn reserved_response<T>(reservation: Reservation, message: T) -> Response<T> {
    let mut response = Response::new(message);
    response.extensions_mut().insert(reservation);
    response
}

/// Treats an empty string as absent, since proto3 cannot tell the two apart.
pub(super) fn given(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

/// Streams `items` until one is an error, or until `end` resolves with the reason to stop.
pub(super) fn until<T: Send + 'static>(
    end: impl Future<Output = RequestError> + Send + 'static,
    items: impl Stream<Item = Result<T, Problem>> + Send + 'static,
) -> Responses<T> {
    let mut open = Some((Box::pin(end), Box::pin(items)));
    Box::pin(stream::poll_fn(move |cx| {
        let Some((end, items)) = &mut open else { return Poll::Ready(None) };
        let item = match end.poll_unpin(cx) {
            Poll::Ready(error) => Some(Err(error.into())),
            Poll::Pending => std::task::ready!(Pin::new(items).poll_next(cx)),
        };
        if !matches!(item, Some(Ok(_))) {
            open = None;
        }
        Poll::Ready(item.map(|item| item.map_err(Into::into)))
    }))
}

/// Converts the error of reading a stream of requests. Most often the client has gone away.
pub(super) fn unreadable(status: &Status) -> Problem {
    match status.code() {
        tonic::Code::OutOfRange | tonic::Code::ResourceExhausted => {
            Problem::too_large(status.message())
        }
        _ => Problem::invalid(format!("the request cannot be read: {}", status.message())),
    }
}
