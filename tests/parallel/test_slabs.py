from tests.parallel.test_mpi import on_ranks

REGROUPS = """
        from bh_solvers.parallel import buffers
        from bh_solvers.parallel.communicator import share
        from bh_solvers.parallel.devices import on_host
        from bh_solvers.parallel.slabs import pass_on, regroup, swap

        def check_regroups(to_device, cases):
            rng = np.random.default_rng(0)
            for case in range(cases):
                buffers._PIECE_BYTES = int(rng.choice([16, 100, 1 << 20]))
                shape = rng.integers(1, 8, rng.integers(2, 5))
                whole = (99 * rng.random(shape)).astype(rng.choice(["f4", "c8", "u1"]), order="CF"[case % 2])
                split, join = rng.permutation(whole.ndim)[:2].tolist()
                cuts = np.sort(rng.integers(0, shape[join] + 1, comm.size - 1))  # uneven, and some empty
                own = to_device(np.split(whole, cuts, join)[comm.rank])
                found = regroup(comm, own, split=split, join=join - whole.ndim)
                rows = np.arange(shape[split])[share(shape[split], comm.rank, comm.size)]
                assert type(found) is type(own) and found.dtype == whole.dtype and found.flags.c_contiguous
                assert np.array_equal(on_host(found), whole.take(rows, split))
"""


def test_arrays_arrive_whole_and_need_no_second_copy():
    body = """
        check_regroups(np.asarray, 60)
        assert regroup(comm, np.ones((3, 1), "f8" if comm.rank else "f4"), split=0, join=1).dtype == "f8"

        import tracemalloc
        buffers._PIECE_BYTES, slab = 1 << 14, np.ones((90, 90, 30), np.float32)
        tracemalloc.start()
        regroup(comm, regroup(comm, slab, split=0, join=-1), split=-1, join=0)
        assert tracemalloc.get_traced_memory()[1] < 2.2 * slab.nbytes

        parcels = [np.arange(12.0).reshape(3, 4).T, {"text": np.array(["a"])}, np.array(comm.rank > 0)]
        arrived = swap(comm, dict(enumerate(parcels)))
        assert list(arrived) == [0, 1, 2]
        np.testing.assert_equal(arrived[2], parcels[comm.rank] if comm.rank < 2 else True)
        np.testing.assert_equal(arrived[0], parcels[comm.rank] if comm.rank < 2 else False)
        np.testing.assert_equal(pass_on(comm, np.full(2, comm.rank), -1), [[1, 1], [2, 2], None][comm.rank])
    """
    done = on_ranks(3, REGROUPS + body)
    assert done.returncode == 0, done.stderr


def test_a_gpus_arrays_go_through_the_host_only_where_mpi_cannot_reach_them():
    """The stand-in's memory is the host's, so any MPI can take it for a GPU's."""
    body = """
        import os
        from tests.cupy_standin import arrays, cards, install
        cupy = install()
        assert not buffers.mpi_reaches_gpus()
        for direct in (False, True):
            if direct:
                arrays.ndarray.__cuda_array_interface__ = property(lambda self: self.host.__array_interface__)
                os.environ["BH_GPU_MPI"] = "1"
                buffers.mpi_reaches_gpus.cache_clear()
            check_regroups(cupy.asarray, 20)
            slab = cupy.ones((4, 5, 6))
            cards.traffic.clear()
            regroup(comm, slab, split=0, join=-1)
            assert (cards.traffic["bytes_down"] == 0) == (cards.traffic["bytes_up"] == 0) == direct
            given = swap(comm, {1 - comm.rank: slab[..., 0] * comm.rank})[1 - comm.rank]
            assert np.array_equal(given.get(), np.full((4, 5), 1 - comm.rank))
    """
    done = on_ranks(2, REGROUPS + body, BH_REAL_GPU="0")
    assert done.returncode == 0, done.stderr
