"""The two ends of a link are read a moment apart, which real nodes show only now and then."""

from replnode.dashboard.watch.links import Link
from replnode.dashboard.watch.reading import Fields, Reading
from replnode.dashboard.watch.syncs import SyncStories
from replnode.dashboard.watch.timeline import Timeline


def test_a_fork_is_not_told_from_a_reading_older_than_the_sync():
    timeline = Timeline()
    stories, replica = SyncStories(timeline, 0), Reading({"run_id": "b"})
    for now_s, state, listed_as, forks, progress in [
        (10.0, "stream", "online", 1, {}),
        (10.2, "fork", "online", 1, {}),
        (10.4, "fork", "wait_bgsave", 2, {"mode": "disk"}),
    ]:
        master = Reading({"run_id": "a", "total_forks": forks, "sync_full": forks})
        entry = Fields({"state": listed_as})
        link = Link("b", "a", state, replica, master, entry, Fields(progress), None)
        stories.update([link], {"a": master, "b": replica}, now_s)
    assert [event.text for event in timeline.events if "fork" in event.text] == [
        "a forked once for b, saving to disk first (total_forks: 2)"
    ]
