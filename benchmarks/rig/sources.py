"""Workers without Kafka: records go through the codec, the engine and the ledger in Redis."""

from collections import Counter
from itertools import chain, islice

from rig.traffic import traffic

from adalloc.engine.billing.notices import Claim
from adalloc.engine.merge import WallClock, merge
from adalloc.engine.service import AllocationService
from adalloc.engine.source import Source
from adalloc.formats.codecs import codec_for
from adalloc.ledger.redis.campaigns import edit_campaigns
from adalloc.ledger.redis.commit import RedisLedger
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.rules import StoredRules
from adalloc.local.synthetic.market import Market
from adalloc.settings import load_settings


class Workers:
    """Each owns one partition. They all decide before any commits, as a busy fleet's would."""

    def __init__(self, url, namespace, kind, campaigns, events_a_day, count=1, **settings):
        booked, own, buckets = traffic(kind, Market(0, campaigns, events_a_day))
        self.settings = load_settings(redis_url=url, namespace=namespace, **own | settings)
        self.store, self.records = Store(self.settings), chain.from_iterable(buckets)
        self.verdicts = Counter()
        edit_campaigns(self.store, lambda _: booked)
        self._codec, self._workers = codec_for(self.settings), []
        for number in range(count):
            ledger = RedisLedger(self.store, self.settings.sample_size)
            snapshot, rules = ledger.snapshot(), StoredRules(self.settings, self.store)
            source = Source(number, snapshot.position(number), self.settings.duplicate_window)
            self._workers.append((AllocationService(ledger, rules, snapshot), source))

    def serve(self, events):
        """A win that holds money gets its notice at once. Returns how many events there were."""
        records, count, served = islice(self.records, events), len(self._workers), 0
        while dealt := list(islice(records, count * self.settings.batch_size)):
            waiting = [
                (service, self._batch(source, own))
                for at, (service, source) in enumerate(self._workers)
                if (own := dealt[at::count])
            ]
            while waiting:
                drafts = [_draft(*each) for each in waiting]
                pairs = zip(waiting, drafts, strict=True)
                waiting = [each for each, draft in pairs if not self._commit(*each, draft)]
            served += len(dealt)
        return served

    def _batch(self, source, records):
        first = max(source.position.next_offset, 0)
        return source.take(self._codec.decode(records)[0], range(first, first + len(records)))

    def _commit(self, service, batch, parts):
        verdict = service.commit(*parts)
        self.verdicts[verdict] += 1
        if verdict != "committed":
            assert verdict == "over_limit", verdict
            return False
        (advance,) = parts[1]
        batch.source.advance(advance)
        if service.rules.holds:
            _bill(service, advance)
        return True


def _draft(service, batch):
    merged = merge([batch], service.rules.engine.candidates, service.snapshot, WallClock())
    draft = service.decide(merged.chunk)
    published = {batch.source.name: batch.source.position.next_offset}
    return draft, merged.advances(draft, service.rules), published, merged.counts(draft.outcome)


def _bill(service, advance):
    tokens = (each.token for each in advance.outbox.decoded() if each.token)
    holds = map(service.rules.signer.verify, tokens)
    bill = service.bill(
        [Claim("impression", hold, price_micros=hold.price_micros) for hold in holds]
    )
    assert service.commit_bill(bill) == "committed"
    while service.expire_holds(advance.position.reading):
        pass
