from psomh._core.latent.group_block cimport Block


cdef void sum_over_grid(int level, Block* block) noexcept nogil
