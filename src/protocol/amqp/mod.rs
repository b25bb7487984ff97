//! The amqp protocol.
