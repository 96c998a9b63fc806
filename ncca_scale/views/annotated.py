from ncca_scale.views.objects.annotated import AnnDataPart  # noqa: F401
