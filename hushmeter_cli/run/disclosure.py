"""Telling the user what a feed gave away beyond its noisy readings."""

from producers.publish.sending import Sending, Sent


def disclosures(sending: Sending, sent: Sent) -> list[str]:
    """A sentence for each way in which this feed falls outside the privacy guarantee."""
    sentences = []
    if sending.feed.is_recorded and sent.references:
        sentences.append(
            f"The true totals of these homes were published too, for each feeder of "
            f"{sending.min_reference_meters:,} or more, and ε does not cover them; "
            "--no-references turns that off."
        )
    if sending.seed is not None:
        sentences.append("This feed had a seed, and whoever knows it can take the noise off.")
    return sentences
