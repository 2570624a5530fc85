# Stream blocks: the twin of `replnode.store.stream.packing`.
