"""Everyday use of pika, against the broker at AMQP_URL."""

import datetime
import decimal
import os
import unittest

import pika
import pika.exceptions


class Pika(unittest.TestCase):
    def channel(self):
        connection = pika.BlockingConnection(pika.URLParameters(os.environ["AMQP_URL"]))
        self.addCleanup(connection.close)
        channel = connection.channel()
        channel.confirm_delivery()
        return channel

    def test_topic_routing_keeps_every_header_type(self):
        subscriber, publisher = self.channel(), self.channel()
        subscriber.exchange_declare("alerts", "topic")
        queue = subscriber.queue_declare("", exclusive=True).method.queue
        subscriber.queue_bind(queue, "alerts", "sensor.#")
        headers = {
            "text": "caf\u00e9",
            "raw": b"\xff",
            "wide": 1 << 40,
            "exact": decimal.Decimal("1.25"),
            "when": datetime.datetime(2020, 1, 2, tzinfo=datetime.timezone.utc),
            "nested": {"list": [1, None, True]},
        }
        body = os.urandom(300_000)
        publisher.basic_publish("alerts", "sensor", body, pika.BasicProperties(headers=headers))
        method, properties, received = next(subscriber.consume(queue))
        self.assertEqual((method.routing_key, properties.headers, received), ("sensor", headers, body))

    def test_publishers_hear_of_what_was_not_taken(self):
        owner, publisher = self.channel(), self.channel()
        owner.queue_declare("small", arguments={"x-max-length": 1, "x-overflow": "reject-publish"})
        publisher.basic_publish("", "small", b"fits")
        with self.assertRaises(pika.exceptions.NackError):
            publisher.basic_publish("", "small", b"does not")
        with self.assertRaises(pika.exceptions.UnroutableError):
            publisher.basic_publish("", "absent", b"", mandatory=True)

    def test_an_expired_message_is_dead_lettered(self):
        channel, watcher = self.channel(), self.channel()
        watcher.queue_declare("dead")
        channel.queue_declare("brief", arguments={"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "dead"})
        channel.basic_publish("", "brief", b"late", pika.BasicProperties(expiration="10"))
        _, properties, body = next(watcher.consume("dead"))
        (death,) = properties.headers["x-death"]
        self.assertEqual((body, death["reason"], death["routing-keys"]), (b"late", "expired", ["brief"]))

    def test_a_channel_error_leaves_the_connection_usable(self):
        channel = self.channel()
        with self.assertRaises(pika.exceptions.ChannelClosedByBroker) as raised:
            channel.queue_declare("absent", passive=True)
        self.assertEqual(raised.exception.reply_text, "NOT_FOUND - no queue 'absent' in vhost '/'")
        self.assertEqual(channel.connection.channel().queue_declare("").method.message_count, 0)


if __name__ == "__main__":
    unittest.main()
