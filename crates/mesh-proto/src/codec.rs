//! The protobuf codec that the generated code gives to tonic.
//!
//! tonic's own codec reads and writes each field through a buffer cursor, which is slow for batches
//! of small events. This one encodes and decodes whole messages in contiguous memory.

use std::marker::PhantomData;

use bytes::{Buf, BufMut, Bytes};
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

use crate::delivery::Delivery;

/// A message that the codec can carry: any prost message, or a [`Delivery`] that is already
/// encoded.
pub(crate) trait WireMessage: Sized + Send + 'static {
    fn into_bytes(self) -> Bytes;
    fn from_bytes(bytes: Bytes) -> Result<Self, prost::DecodeError>;
}

impl<T: prost::Message + Default + 'static> WireMessage for T {
    fn into_bytes(self) -> Bytes {
        self.encode_to_vec().into()
    }

    fn from_bytes(bytes: Bytes) -> Result<Self, prost::DecodeError> {
        Self::decode(bytes)
    }
}

impl WireMessage for Delivery {
    fn into_bytes(self) -> Bytes {
        self.0
    }

    fn from_bytes(bytes: Bytes) -> Result<Self, prost::DecodeError> {
        Ok(Self(bytes))
    }
}

/// A codec that encodes messages of type `T` and decodes messages of type `U`.
pub(crate) struct Protobuf<T, U>(PhantomData<fn(T) -> U>);

impl<T, U> Default for Protobuf<T, U> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<T: WireMessage, U: WireMessage> Codec for Protobuf<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self::default()
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl<T: WireMessage, U> Encoder for Protobuf<T, U> {
    type Item = T;
    type Error = Status;

    fn encode(&mut self, message: T, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        out.put_slice(&message.into_bytes());
        Ok(())
    }
}

impl<T, U: WireMessage> Decoder for Protobuf<T, U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<U>, Status> {
        let bytes = message.copy_to_bytes(message.remaining());
        U::from_bytes(bytes).map(Some).map_err(|error| Status::internal(error.to_string()))
    }
}
