"""Keep energy sums and aggregate windows. Start more workers to share the partitions."""

import argparse
import asyncio
import logging
import os
import sys
import traceback

from aiokafka.errors import KafkaError

from hushmeter.errors import HushmeterError
from hushmeter.kafka.topics import open_deployment
from hushmeter_cli.flags.deployment import add_deployment_flags, wanted_deployment
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from hushmeter_cli.flags.shared import add_shared, limits_from
from streams.gateway.process import GatewayProcess
from streams.worker import Worker

EXAMPLE = "hushmeter worker --kafka localhost:9092"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # A worker has no use for Redis, but every role takes the same flags.
    add_server_flags(parser, kafka=True, redis=True)
    add_deployment_flags(parser)
    add_shared(parser, "accept-lost-input", "max-meters", "max-feeders")


def run(args: argparse.Namespace) -> int:
    connection = connection_from(args)
    deployment = open_deployment(connection, wanted_deployment(args))
    if not args.verbose:
        for library in (
            "faust",
            "mode",
            "streams.runtime.faust_patches",
            "streams.runtime.faust_recovery",
        ):
            logging.getLogger(library).setLevel(logging.ERROR)

    gateway = GatewayProcess(connection, deployment, args.accept_lost_input)

    async def work() -> None:
        status = 1
        try:
            limits = limits_from(args)
            await Worker(connection, deployment, gateway, args.accept_lost_input, limits).run()
            status = 0
        except HushmeterError as error:
            print(f"hushmeter worker: {error}", file=sys.stderr)
        except KafkaError as error:
            print(
                f"hushmeter worker: cannot use Kafka at {connection.kafka}: {error}",
                file=sys.stderr,
            )
        except Exception:
            traceback.print_exc()
        # Faust's threads can keep a stopped process alive, and all that matters is in Kafka.
        sys.stderr.flush()
        os._exit(status)

    asyncio.run(work())
    return 0
