//! Outside clients: amqp.
