"""Robust regression of each voxel's signal.

``estimators`` are the papers' flow charts. They share one ``solver`` and one set of ``constraints``, and
``covariance`` says how well the parameters are known.
"""
