"""Telling the user what a feed gave away beyond its noisy readings."""

from dataclasses import replace

from hushmeter.privacy.settlement import guarantee
from producers.publish.sending import Sending, Sent


def disclosures(sending: Sending, sent: Sent) -> list[str]:
    """A sentence for each thing that changes or weakens the guarantee of the readings."""
    sentences = []
    if sending.feed.is_recorded and sent.references:
        sentences.append(
            f"The true totals of these homes were published too, for each feeder of "
            f"{sending.min_reference_meters:,} or more, and ε does not cover them; "
            "--no-references turns that off."
        )
    if sending.settle and sent.settlements:
        weakest = replace(sending.privacy, epsilon=sending.epsilon)
        sentences.append(guarantee(weakest, sending.settle))
    elif sending.settle:
        sentences.append("Nothing was settled, since no billing period ended in this feed.")
    if sending.seed is not None:
        sentences.append("This feed had a seed, and whoever knows it can take the noise off.")
    return sentences
