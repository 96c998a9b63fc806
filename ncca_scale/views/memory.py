from ncca_scale.views.objects.arrays import MemoryIds, is_instance  # noqa: F401
